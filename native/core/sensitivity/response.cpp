#include "sensitivity/response.hpp"

namespace pfm::sensitivity {
namespace {

constexpr double kLeastProduct = 1e-10;  // of a gap and its multiplier, where rounding hides one
constexpr double kStiffest = 1e11;       // times the Hessian's largest entry
// The share of its gap that a bound would close without the barrier. At a kink it is a half.
constexpr double kSurelyInactive = 0.1, kSurelyActive = 0.9;
constexpr double kTouching = 1e-6;  // a gap that other rows may hold open
constexpr double kMuchStiffer = 100;
constexpr double kDamping = 1e-8;  // for dependent rows, and for directions without curvature
constexpr double kFarFromOptimal = 1e-2;
constexpr double kSolved = 1e-7, kRounding = 1e-14, kUnsolved = 1e-3;  // residuals
constexpr double kSettled = 1e-4;                                      // of a change
constexpr double kLoose = 1e-3;  // of a variable or of 1, which the barrier may hold it off by
constexpr int kMostRefinements = 24;

}  // namespace

Response::Response(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor,
                   const ipm::Options& options)
    : x(model.arena(), model.variables()),
      weights(model.arena(), model.rows()),
      model_(model),
      system_(system),
      monitor_(monitor),
      options_(options),
      scaler_(model, monitor, options),
      variables_(model.variables()),
      rows_(model.rows()),
      roles_(model.arena(), rows_ + variables_) {
  for (auto* buffer : {&stiffness_, &force_, &gap_, &lower_share_})
    *buffer = Buffer<double>(model.arena(), rows_ + variables_);
  for (auto* buffer : {&diagonal_, &residual_x_, &step_x_})
    *buffer = Buffer<double>(model.arena(), variables_);
  for (auto* buffer : {&y_, &damping_, &residual_y_, &step_y_})
    *buffer = Buffer<double>(model.arena(), rows_);
}

Finding Response::linearise(const Solution& solution, bool is_at_hand) {
  request_.lower = solution.lower;
  request_.upper = solution.upper;
  request_.max_wall_time = nlp::kInfinity;
  monitor_.resume(request_);
  if (!evaluate(solution, is_at_hand) || !(is_at_hand || is_solution(solution)))
    return {PFM_NO_SOLUTION};
  if (!model_.evaluate_hessian(x.data(), 1, y_.data())) return {PFM_NO_MINIMUM};
  const bool is_mu_scaled = options_.mu_target_gradient > 0 && solution.mu == options_.mu_target;
  read_barrier(solution, is_mu_scaled ? fitted_mu(solution) : solution.mu);
  Finding finding;
  if (!factor(finding)) return {PFM_NO_MINIMUM};
  if (solution.mu == 0) assign_roles(finding);
  least_curvature_ = nlp::kInfinity;
  for (int j = 0; j < variables_; ++j) {
    const double curvature = std::abs(model_.hessian()[j]);
    if (curvature > 0) least_curvature_ = std::min(least_curvature_, curvature);
  }
  return finding;
}

// Leaves the Lagrangian's gradient, without the bounds' multipliers, in residual_x_.
bool Response::evaluate(const Solution& solution, bool is_at_hand) {
  std::copy_n(solution.values + rows_, variables_, x.data());
  if (!is_at_hand) {
    system_.begin_solve(solution.lower, solution.upper);
    if (!model_.begin() || !model_.check_values(x.data()) || !scaler_.choose(x.data()))
      return false;
  }
  if (!model_.evaluate_values(x.data()) || !model_.evaluate_derivatives(x.data())) return false;
  model_.complete_point(x.data());
  const nlp::Scale& scale = model_.scale();
  for (int i = 0; i < rows_; ++i) y_[i] = solution.multipliers[i] * scale.objective / scale.rows[i];
  if (!is_at_hand || model_.own_rows() < rows_) {
    std::copy_n(model_.gradient(), variables_, residual_x_.data());
    model_.add_row_gradients(y_.data(), residual_x_.data());
  }
  for (int i = 0; i < rows_; ++i) weights[i] = y_[i] * scale.rows[i] / scale.objective;
  return true;
}

// Only a gross miss counts, as when the solve that gave the point has failed.
bool Response::is_solution(const Solution& solution) {
  const double size =
      std::max({1.0, max_norm(model_.gradient(), variables_), max_norm(y_.data(), rows_)});
  for (int j = 0; j < model_.own_variables(); ++j)
    residual_x_[j] += model_.scale().objective * solution.multipliers[rows_ + j];
  for (int i = 0; i < model_.own_rows(); ++i) {
    const double value = model_.values()[i];
    if (std::max(solution.lower[i] - value, value - solution.upper[i]) >
        std::max(kFarFromOptimal, options_.constr_viol_tol))
      return false;
  }
  return max_norm(residual_x_.data(), variables_) <= kFarFromOptimal * size;
}

// Where it depended on the guess, it is read from the products of the gaps and their multipliers.
double Response::fitted_mu(const Solution& solution) const {
  double products = 0, squares = 0;
  for (int place = 0; place < rows_ + variables_; ++place) {
    const nlp::Interval given = monitor_.bounds_of(place);
    if (given.is_equality() || given.is_free()) continue;
    const nlp::Interval wide = model_.widened(place, unit_of(place), options_);
    const double value = unit_of(place) * value_of(place);
    const double below = value - wide.lower, above = wide.upper - value;
    const double gap = std::min(below, above), pull = gap / above - gap / below;
    products += pull * gap * solution.multipliers[place] / unit_of(place);
    squares += pull * pull;
  }
  return products > 0 && squares > 0 ? products / squares : solution.mu;
}

// Finds each bound's multiplier from the net one, and its gap from the multiplier if that is safer.
void Response::read_barrier(const Solution& solution, double mu) {
  const double objective = model_.scale().objective;
  const double product = mu > 0 ? objective * mu : kLeastProduct, balance = std::sqrt(product);
  const double stiffest =
      kStiffest * std::max(1.0, max_norm(model_.hessian(), model_.hessian_size()));
  for (int place = 0; place < rows_ + variables_; ++place) {
    const nlp::Interval given = monitor_.bounds_of(place);
    const double net = place < rows_ ? y_[place] : objective * solution.multipliers[place];
    roles_[place] = given.is_equality() ? kActive : given.is_free() ? kInactive : kSoft;
    stiffness_[place] = force_[place] = 0;
    lower_share_[place] = net < 0;
    if (roles_[place] != kSoft) continue;

    const nlp::Interval wide = model_.widened(place, unit_of(place), options_);
    const double value = unit_of(place) * value_of(place);
    double near = value - wide.lower, far = wide.upper - value, side = -1;
    if (std::abs(net) > balance ? net > 0 && given.has_upper() : far < near)
      std::swap(near, far), side = 1;
    far = std::max(far, product / std::max(std::abs(net), balance));
    const double far_force = product / far;
    double force = side * net + far_force;
    if (force <= balance) {
      near = std::max(near, balance);
      force = mu > 0 ? product / near : std::max(force, product / near);
    } else {
      near = mu > 0 ? product / force : std::max(near, product / force);
    }
    const double near_stiffness = std::min(force / near, stiffest);
    stiffness_[place] = near_stiffness + far_force / far;
    force_[place] = side * (force - far_force);
    gap_[place] = side * force / near_stiffness;
    const double share = mu > 0 ? near_stiffness / stiffness_[place] : 1;
    lower_share_[place] = side < 0 ? share : 1 - share;
  }
}

// Also solves for the step that taking the barrier away would cause.
bool Response::factor(Finding& finding) {
  double primal = 0, dual = 0;
  for (;;) {
    for (int j = 0; j < variables_; ++j) {
      diagonal_[j] = stiffness_[rows_ + j] + (j < model_.own_variables() ? primal : 0);
      residual_x_[j] = -force_[rows_ + j];
    }
    for (int i = 0; i < rows_; ++i) {
      damping_[i] = dual + (roles_[i] == kSoft ? 1 / stiffness_[i] : 0);
      residual_y_[i] = -damping_[i] * force_[i];
    }
    system_.forget_verdicts();
    const kkt::Verdict verdict = system_.factor_and_solve(
        {model_.jacobian(), model_.hessian(), diagonal_.data(), damping_.data(), dual > 0,
         model_.jacobian_version(), model_.hessian_version()},
        {residual_x_.data(), residual_y_.data()}, {step_x_.data(), step_y_.data()});
    if (verdict == kkt::Verdict::kSuccess) return true;
    if (verdict == kkt::Verdict::kRecanted) continue;
    finding.flaw = PFM_NOT_UNIQUE;
    if (verdict == kkt::Verdict::kSingular && dual == 0) {
      dual = kDamping;
    } else if (verdict != kkt::Verdict::kOutOfMemory && primal == 0) {
      primal = kDamping * std::max(1.0, max_norm(model_.hessian(), model_.hessian_size()));
    } else {
      return false;
    }
  }
}

// Other rows may hold a tiny gap open, and then it does not close at all. Or else a large weight
// keeps it tiny, and it closes by the barrier's share of the stiffness there.
bool Response::is_at_stiff_kink(int place, double closed, double curvature) const {
  double stiffness = stiffness_[place];
  if (place < rows_) {
    const Span<int> start = model_.jacobian_sparsity().start;
    const double slope =
        max_norm(model_.jacobian() + start[place], start[place + 1] - start[place]);
    stiffness *= slope * slope;
  }
  return stiffness < kMuchStiffer * curvature &&
         closed > kSurelyInactive * stiffness / (stiffness + curvature);
}

// By Tapia's indicators, which do not depend on the units.
void Response::assign_roles(Finding& finding) {
  const double curvature = max_norm(model_.hessian(), model_.hessian_size());
  double loosest = kLoose;
  for (int j = 0; j < model_.own_variables() && finding.flaw <= PFM_LOOSE; ++j) {
    const double share = std::abs(step_x_[j]) / std::max(1.0, std::abs(x[j]));
    if (share > loosest) loosest = share, finding = {PFM_LOOSE, rows_ + j};
  }
  for (int place = 0; place < rows_ + variables_; ++place) {
    if (roles_[place] != kSoft) continue;
    const double move =
        place < rows_ ? damping_[place] * (step_y_[place] + force_[place]) : step_x_[place - rows_];
    const double closed = move / gap_[place];
    bool is_at_kink = false;
    if (closed > kSurelyActive) {
      roles_[place] = kActive;
    } else if (std::abs(gap_[place]) < kTouching) {
      is_at_kink = is_at_stiff_kink(place, closed, curvature);
    } else if (closed < kSurelyInactive) {
      roles_[place] = kInactive;
      const nlp::Interval given = monitor_.bounds_of(place);  // gap_ has a floor
      const double gap = std::min(value_of(place) - given.lower, given.upper - value_of(place));
      is_at_kink = unit_of(place) * gap < kTouching && is_at_stiff_kink(place, closed, curvature);
    } else {
      is_at_kink = true;
    }
    if (is_at_kink && finding.flaw == PFM_REGULAR) finding = {PFM_WEAKLY_ACTIVE, place};
  }
}

// The rows' multipliers are read in the model's scaling, and the variables' are written in it.
double Response::find_residual(const double* by_variable, const double* by_place, const double* dx,
                               double* multipliers) {
  const nlp::Scale& scale = model_.scale();
  const double* const hessian = model_.hessian();
  double *const of_x = residual_x_.data(), *const of_y = residual_y_.data();
  for (int j = 0; j < variables_; ++j)
    of_x[j] = scale.objective * by_variable[j] + hessian[j] * dx[j];
  for (int i = 0; i < rows_; ++i) of_y[i] = scale.rows[i] * by_place[i];
  if (max_norm(dx, variables_) > 0 || max_norm(multipliers, rows_) > 0) {
    model_.hessian_sparsity().add_both_products(hessian + variables_, dx, dx, of_x, of_x);
    model_.jacobian_sparsity().add_both_products(model_.jacobian(), dx, multipliers, of_y, of_x);
  }
  for (int i = 0; i < rows_; ++i) {
    if (roles_[i] != kActive)
      of_y[i] = roles_[i] == kSoft ? of_y[i] - multipliers[i] / stiffness_[i] : 0;
  }
  for (int j = 0, place = rows_; j < variables_; ++j, ++place) {
    const Role role = roles_[place];
    multipliers[place] = role == kActive ? -of_x[j]
                         : role == kSoft ? stiffness_[place] * (dx[j] + by_place[place])
                                         : 0;
    of_x[j] += multipliers[place];
  }
  return std::max(max_norm(of_x, variables_), max_norm(of_y, rows_));
}

bool Response::solve(const double* by_variable, const double* by_place, double* dx,
                     double* multipliers) {
  std::fill_n(multipliers, rows_, 0.0);
  for (int j = 0; j < variables_; ++j)
    dx[j] = roles_[rows_ + j] == kActive ? 0.0 - by_place[rows_ + j] : 0;
  const double size = find_residual(by_variable, by_place, dx, multipliers);
  double residual = size, floor = 0, doubt = 0;  // the last is a share of dx
  for (int done = 0; done < kMostRefinements; ++done) {
    if (residual <= kSolved * size + floor && doubt <= kSettled) break;
    system_.solve_roughly({residual_x_.data(), residual_y_.data()},
                          {step_x_.data(), step_y_.data()});
    for (int j = 0; j < variables_; ++j) dx[j] += step_x_[j] *= roles_[rows_ + j] != kActive;
    for (int i = 0; i < rows_; ++i) multipliers[i] += roles_[i] == kInactive ? 0 : step_y_[i];
    residual = find_residual(by_variable, by_place, dx, multipliers);
    floor = std::min(kRounding * max_norm(multipliers, rows_ + variables_), kUnsolved * size);
    // Where the cost is nearly flat, a residual that is small beside the others moves dx far.
    const double by_residual = max_norm(residual_x_.data(), variables_) / least_curvature_;
    const double length = std::max(max_norm(dx, variables_), kSolved * size);
    doubt = std::min(by_residual, max_norm(step_x_.data(), variables_)) / length;
  }
  for (int place = 0; place < rows_ + variables_; ++place)
    multipliers[place] *= unit_of(place) / model_.scale().objective;
  return residual <= kUnsolved * size;
}

}  // namespace pfm::sensitivity
