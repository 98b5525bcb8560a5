#include "bridge/initializer.hpp"

namespace pfm::bridge {
namespace {

constexpr double kFinalMuFraction = 1.0 / 11;  // of the tolerance, as in Fatrop's mu update

}  // namespace

Initializer::Initializer(std::shared_ptr<fatrop::IpInitializerBase> cold, IpData& data,
                         const StagedNlp& nlp, const riccati::Problem& problem)
    : cold_(std::move(cold)),
      data_(data),
      nlp_(nlp),
      problem_(problem),
      x_(problem.variables()),
      y_(problem.rows()),
      slacks_(problem.slacks()),
      lower_multipliers_(problem.slacks()),
      upper_multipliers_(problem.slacks()) {}

void Initializer::register_options(fatrop::OptionRegistry& registry) {
  cold_->register_options(registry);
  registry.register_option("warm_start_mu_factor", &Initializer::set_mu_factor, this);
}

void Initializer::initialize() {
  if (!multipliers_) return cold_->initialize();
  Iterate& start = data_.current_iterate();
  std::copy(nlp_.guess().begin(), nlp_.guess().end(), x_.data());
  start.set_primal_x(x_);
  slacks_ = 0.0;
  start.set_primal_s(slacks_);
  complete_multipliers(start);
  const double mu = centre_slacks(start);
  start.set_mu(mu);
  data_.trial_iterate().set_mu(mu);
}

// The caller knows nothing of the rows that only carry. Their multipliers follow, from the last
// stage to the first, from stationarity in the carried states.
void Initializer::complete_multipliers(Iterate& start) {
  nlp_.read_multipliers(multipliers_, y_.data());
  start.set_dual_eq(y_);
  x_ = start.dual_infeasibility_x();
  const std::vector<riccati::Stage>& stages = problem_.stages();
  for (int k = static_cast<int>(stages.size()) - 2; k >= 0; --k) {
    const riccati::Stage& stage = stages[k];
    const riccati::Pattern& dynamics = stage.shape->dynamics;
    const int next_states = stages[k + 1].variable_offset + stages[k + 1].shape->controls;
    for (int i = 0; i < stage.shape->next_states; ++i) {
      if (!nlp_.only_carries(stage.dynamics_row + i)) continue;
      const double multiplier = y_(stage.dynamics_row + i) = x_(next_states + i);
      for (int e = dynamics.start[i]; e < dynamics.start[i + 1]; ++e) {
        x_(stage.variable_offset + dynamics.col[e]) +=
            multiplier * Backend::active().dynamics_entry(start.jacobian(), k, e);
      }
    }
  }
  start.set_dual_eq(y_);
}

// Chooses mu from how far the start is from optimal, and moves each slack and bound multiplier only
// as far as it takes to bring their product up to mu. Returns mu.
double Initializer::centre_slacks(Iterate& start) {
  const int first_slack_row = problem_.rows() - problem_.slacks();
  const Vector &values = start.constr_viol(), &lower = start.lower_bounds();
  const Vector& upper = start.upper_bounds();
  double error =
      std::max(start.dual_infeasibility_x_inf(), max_norm(values.data(), first_slack_row));
  for (int i = 0; i < problem_.slacks(); ++i) {
    const double value = values(first_slack_row + i), multiplier = y_(first_slack_row + i);
    const double gap = multiplier > 0 ? upper(i) - value : value - lower(i);
    error = std::max(
        {error, lower(i) - value, value - upper(i), std::abs(multiplier) * std::min(gap, 1.0)});
  }
  const double smallest = kFinalMuFraction * data_.tolerance();
  const double mu = std::max(smallest, std::min(mu_factor_ * error, start.mu()));

  for (int i = 0; i < problem_.slacks(); ++i) {
    const double multiplier = y_(first_slack_row + i);
    const auto margin = [&](double bound_multiplier) {
      return std::min(mu / std::max(bound_multiplier, std::sqrt(mu)), (upper(i) - lower(i)) / 2);
    };
    double slack = std::min(values(first_slack_row + i), upper(i) - margin(multiplier));
    slack = std::max(slack, lower(i) + margin(-multiplier));
    // A margin below the spacing of doubles would leave the slack on its bound.
    slack = std::max(std::min(slack, std::nextafter(upper(i), lower(i))),
                     std::nextafter(lower(i), upper(i)));
    slacks_(i) = slack;
    lower_multipliers_(i) = std::max(-multiplier, mu / (slack - lower(i)));
    upper_multipliers_(i) = std::max(multiplier, mu / (upper(i) - slack));
  }
  start.set_primal_s(slacks_);
  start.set_dual_bounds_l(lower_multipliers_);
  start.set_dual_bounds_u(upper_multipliers_);
  return mu;
}

}  // namespace pfm::bridge
