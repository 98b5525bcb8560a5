#include "driver/initializer.hpp"

namespace pfm::patch {
namespace {

constexpr double kFinalMuFraction = 1.0 / 11;  // of the tolerance, as in Fatrop's mu update

}  // namespace

Initializer::Initializer(std::shared_ptr<fatrop::IpInitializerBase> cold, IpData& data,
                         const StagedNlp& nlp, const riccati::Problem& problem,
                         const nlp::Options& options)
    : cold_(std::move(cold)),
      data_(data),
      nlp_(nlp),
      problem_(problem),
      options_(options),
      x_(problem.variables()),
      y_(problem.rows()),
      slacks_(problem.slacks()),
      lower_multipliers_(problem.slacks()),
      upper_multipliers_(problem.slacks()) {}

void Initializer::initialize() {
  const Timed timed(timer);
  const bool is_warm = multipliers_ && max_norm(multipliers_, nlp_.places()) > 0;
  watch_.begin(is_warm);
  if (!is_warm) return cold_->initialize();
  Iterate& start = data_.current_iterate();
  cold_mu_ = start.mu();
  std::copy(nlp_.guess().begin(), nlp_.guess().end(), x_.data());
  start.set_primal_x(x_);
  complete_multipliers(start);
  centre(start, 0);
}

bool Initializer::recentre_if_stuck(const pfm_log_row& last) {
  if (!watch_.is_stuck(last, options_)) return false;
  centre(data_.current_iterate(), nlp::kMuPerError);
  return true;
}

// The caller knows nothing of the rows that only carry. Their multipliers follow, from the last
// stage to the first, from stationarity in the carried states.
void Initializer::complete_multipliers(Iterate& start) {
  nlp_.read_multipliers(multipliers_, y_.data());
  start.set_dual_eq(y_);
  x_ = start.dual_infeasibility_x();
  const Span<riccati::Stage> stages = problem_.stages();
  for (int k = static_cast<int>(stages.size()) - 2; k >= 0; --k) {
    const riccati::Stage& stage = stages[k];
    const riccati::Pattern& dynamics = stage.shape->dynamics;
    const int next_states = stages[k + 1].variable_offset + stages[k + 1].shape->controls;
    for (int i = 0; i < stage.shape->next_states; ++i) {
      if (!nlp_.only_carries(stage.dynamics_row + i)) continue;
      const double multiplier = y_(stage.dynamics_row + i) = x_(next_states + i);
      for (int e = dynamics.start[i]; e < dynamics.start[i + 1]; ++e) {
        x_(stage.variable_offset + dynamics.col[e]) +=
            multiplier * start.jacobian().BAbt[k](dynamics.col[e], i);
      }
    }
  }
  start.set_dual_eq(y_);
}

// The slacks must be zero, so that their rows show the inequalities' values.
double Initializer::distance_from_optimality(Iterate& start) const {
  const int first_slack_row = problem_.rows() - problem_.slacks();
  const Vector &values = start.constr_viol(), &lower = start.lower_bounds(),
               &upper = start.upper_bounds();
  double error =
      std::max(start.dual_infeasibility_x_inf(), max_norm(values.data(), first_slack_row));
  for (int i = 0; i < problem_.slacks(); ++i) {
    const double value = values(first_slack_row + i),
                 multiplier = start.dual_eq()(first_slack_row + i);
    error = std::max(error, nlp::inequality_error(value, multiplier, {lower(i), upper(i)}));
  }
  return error;
}

// Sets mu, and moves each slack and bound multiplier only as far as it takes to bring their product
// up to it.
void Initializer::centre(Iterate& start, double mu_per_error) {
  const int first_slack_row = problem_.rows() - problem_.slacks();
  slacks_ = 0.0;
  start.set_primal_s(slacks_);
  const Vector &values = start.constr_viol(), &lower = start.lower_bounds(),
               &upper = start.upper_bounds();
  double mu = kFinalMuFraction * data_.tolerance();
  if (mu_per_error > 0)
    mu = std::max(mu, std::min(mu_per_error * distance_from_optimality(start), cold_mu_));

  for (int i = 0; i < problem_.slacks(); ++i) {
    const double multiplier = start.dual_eq()(first_slack_row + i);
    const double slack = slacks_(i) =
        nlp::centred(values(first_slack_row + i), multiplier, {lower(i), upper(i)}, mu);
    lower_multipliers_(i) = std::max(-multiplier, mu / (slack - lower(i)));
    upper_multipliers_(i) = std::max(multiplier, mu / (upper(i) - slack));
  }
  start.set_primal_s(slacks_);
  start.set_dual_bounds_l(lower_multipliers_);
  start.set_dual_bounds_u(upper_multipliers_);
  start.set_mu(mu);
  data_.trial_iterate().set_mu(mu);
}

}  // namespace pfm::patch
