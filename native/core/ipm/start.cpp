// The first iterate, cold or warm, and fresh multipliers for a later one.
#include "ipm/loop.hpp"

namespace pfm::ipm {
namespace {

constexpr double kWildMultiplier = 1e4, kWildDualError = 1e2;  // times the objective's gradient
constexpr double kMostScaling = 1e8;

}  // namespace

// Ipopt scales by the gradient at the guess as it is given, without the fixed variables.
bool Loop::unscale_mu_target() {
  if (options_.mu_target_gradient == 0) return true;
  double* const x = main_.current.w;
  for (int j = 0; j < variables_; ++j) {
    const nlp::Interval given = monitor_.bounds_of(rows_ + j);
    x[j] = given.is_equality() ? given.lower : monitor_.request().values[rows_ + j];
  }
  std::fill_n(main_.current.values.data(), rows_ + 1, NAN);
  if (!model_.begin() || !model_.evaluate_derivatives(x)) return false;
  double *const gradient = net_multipliers_, *const of_rows = gradient + variables_, largest = 0;
  std::copy_n(model_.gradient(), variables_, gradient);
  std::fill_n(of_rows, rows_, 0.0);
  if (model_.own_rows() < rows_) model_.add_row_gradients(of_rows, gradient);
  for (int j = 0; j < variables_; ++j) {
    if (!monitor_.bounds_of(rows_ + j).is_equality())
      largest = std::max(largest, std::abs(gradient[j]));
  }
  if (largest < nlp::kInfinity)
    main_.problem.mu_target *= std::clamp(largest / options_.mu_target_gradient, 1.0, kMostScaling);
  return true;
}

// Moves the guess inside its bounds, so the model may be undefined outside them.
bool Loop::read_guess() {
  const pfm_solve& request = monitor_.request();
  Iterate& point = main_.current;
  for (int j = 0; j < variables_; ++j) {
    const double guess = request.values[rows_ + j];
    const nlp::Interval given = monitor_.bounds_of(rows_ + j);
    const nlp::Interval inner = request.warm_start ? given : main_.problem.interval_of(j);
    const double push = request.warm_start ? options_.warm_start_bound_push : options_.bound_push;
    point.w[j] = nlp::push_inside(guess, inner, push, options_.bound_frac);
  }
  std::fill_n(point.values.data(), rows_ + 1, NAN);
  if (!model_.begin() || !model_.evaluate_values(point.w)) return false;
  std::copy_n(model_.values(), rows_ + 1, point.values.data());
  return model_.check_values(point.w);
}

// From x alone.
bool Loop::start_cold() {
  BarrierProblem& problem = main_.problem;
  Iterate& point = main_.current;
  if (!model_.evaluate_values(point.w)) return false;
  for (int j = variables_; j < problem.size(); ++j) {
    const int row = problem.place_of(j);
    point.w[j] = nlp::push_inside(model_.scale().rows[row] * model_.values()[row],
                                  problem.interval_of(j), options_.bound_push, options_.bound_frac);
  }
  problem.mu = std::max(options_.mu_init, problem.mu_target * model_.scale().objective);
  problem.find_gaps(point);
  std::fill_n(point.z.data(), problem.bounds().count, 1.0);
  return problem.evaluate(point) && estimate_multipliers(options_.lam_max);
}

bool Loop::estimate_multipliers(double limit) {
  std::fill_n(main_.current.y.data(), rows_, 0.0);
  if (!main_.problem.linearise(main_.current)) return false;
  return !main_.newton.estimate_multipliers(main_.current, limit, main_.step) ||
         main_.problem.linearise(main_.current);
}

// Large multipliers make the Hessian indefinite, and the regularisation that mends it makes them
// larger still. Nearly dependent rows start the same spiral. A fresh estimate breaks it.
bool Loop::tame_multipliers() {
  if (main_.is_watching() || last_step_.regularisation + last_step_.dual_regularisation == 0)
    return true;
  const double unit = std::max(1.0, max_norm(model_.gradient(), variables_));
  const bool is_regularised =
      last_step_.regularisation >= unit || last_step_.dual_regularisation > 0;
  if (!is_regularised || main_.problem.errors().dual < kWildDualError * unit ||
      max_norm(main_.current.y, model_.own_rows()) < kWildMultiplier * unit) {
    return true;
  }
  main_.newton.forget_regularisation();
  return estimate_multipliers(options_.lam_max * unit);
}

bool Loop::start_warm() {
  const double* const given = monitor_.request().multipliers;
  const nlp::Scale& scale = model_.scale();
  Iterate& point = main_.current;
  for (int i = 0; i < rows_; ++i) {
    point.y[i] = monitor_.bounds_of(i).is_free() ? 0 : given[i] * scale.objective / scale.rows[i];
  }
  for (int j = 0; j < main_.problem.size(); ++j) {
    const int place = main_.problem.place_of(j);
    net_multipliers_[j] = place < rows_ ? point.y[place] : given[place] * scale.objective;
  }
  return centre(least_mu());
}

// For a mu that suits the distance from optimality.
bool Loop::centre_again() {
  const BarrierProblem& problem = main_.problem;
  const Iterate& point = main_.current;
  const Bounds& bounds = problem.bounds();
  std::fill_n(net_multipliers_.data(), variables_, 0.0);
  for (int b = 0; b < bounds.count && bounds.variable[b] < variables_; ++b) {
    net_multipliers_[bounds.variable[b]] -= bounds.sign[b] * point.z[b];
  }
  double error = std::max(problem.errors().primal, problem.errors().dual);
  for (int j = 0; j < problem.size(); ++j) {
    if (j >= variables_) net_multipliers_[j] = point.y[problem.place_of(j)];
    error = std::max(
        error, nlp::inequality_error(point.w[j], net_multipliers_[j], problem.interval_of(j)));
  }
  return centre(std::max(least_mu(), std::min(nlp::kMuPerError * error, options_.mu_init)));
}

// Sets mu, and brings each gap and its multiplier near the central path, from net_multipliers_.
bool Loop::centre(double mu) {
  BarrierProblem& problem = main_.problem;
  Iterate& point = main_.current;
  const Bounds& bounds = problem.bounds();
  const auto is_first_of_its_variable = [&](int b) {
    return b == 0 || bounds.variable[b] != bounds.variable[b - 1];
  };
  int b = 0;
  for (; b < bounds.count && bounds.variable[b] < variables_; ++b) {
    const int j = bounds.variable[b];
    if (is_first_of_its_variable(b)) {
      point.w[j] = nlp::centred(point.w[j], net_multipliers_[j], problem.interval_of(j), mu);
    }
  }
  if (!model_.check_values(point.w)) return false;
  for (int j = variables_; j < problem.size(); ++j) {
    const int row = problem.place_of(j);
    const double value = model_.scale().rows[row] * model_.values()[row];
    point.w[j] = nlp::centred(value, net_multipliers_[j], problem.interval_of(j), mu);
  }
  problem.find_gaps(point);
  for (b = 0; b < bounds.count; ++b) {
    point.z[b] =
        std::max(-bounds.sign[b] * net_multipliers_[bounds.variable[b]], mu / point.gap[b]);
  }
  main_.set_mu(mu);
  return problem.evaluate(point) && problem.linearise(point);
}

}  // namespace pfm::ipm
