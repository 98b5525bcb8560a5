#include "ipm/quadratic.hpp"

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kLeastMu = 1e-6, kTau = 0.99;
constexpr double kCalmFall = 0.5;  // of mu, in a first step
constexpr double kCutShort = 0.4, kLongStep = 0.9;
// After a new start, the steps go on until this share of its mu and of the residuals is left.
constexpr double kMuLeft = 1e-2, kResidualLeft = 0.3;
constexpr double kRestartShare = 0.5, kMultiplierShare = 0.1, kFlattest = 1e-6;
constexpr double kMostCurvatureError = 0.5, kLeastTrust = 0.3;
constexpr double kMostShift = 1e20, kDualRegularisation = 1e-8;

}  // namespace

Quadratic::Quadratic(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor,
                     const Options& options)
    : model_(model),
      system_(system),
      monitor_(monitor),
      options_(options),
      variables_(model.variables()),
      rows_(model.rows()) {
  const auto make = [&](int count, auto&... all) {
    ((all = std::decay_t<decltype(all)>::uninitialised(model.arena(), count)), ...);
  };
  Pairs& pairs = pairs_;
  make(2 * (rows_ + variables_), pairs.place, pairs.sign, pairs.slack, pairs.gap, pairs.inverse_gap,
       pairs.z, pairs.stiffness, pairs.aim, pairs.pull, pairs.gap_step, pairs.z_step);
  make(rows_ + variables_, stiffness_, force_);
  make(variables_, x, dx, diagonal_, gradient_, step_x_);
  make(rows_, y_, equalities_, damping_, residual_, step_y_);
}

void Quadratic::add_pairs(int place, nlp::Interval bounds, double value, double multiplier,
                          double unit) {
  const auto add = [&](double sign, double bound) {
    const int b = pairs_.count++;
    pairs_.place[b] = place;
    pairs_.sign[b] = sign;
    pairs_.gap[b] = pairs_.slack[b] = sign * unit * (bound - value);
    pairs_.z[b] = sign * multiplier;
  };
  if (bounds.is_equality()) return;
  if (bounds.has_lower()) add(-1, bounds.lower);
  if (bounds.has_upper()) add(1, bounds.upper);
}

bool Quadratic::linearise(Span<int> held) {
  steps_ = 0;
  if (!model_.renew() || !model_.check_values(x) || !model_.check_derivatives(x)) return false;
  model_.complete_point(x);
  const nlp::Scale& scale = model_.scale();
  const double *const multipliers = monitor_.request().multipliers, *const values = model_.values();
  pairs_.count = 0;
  for (int i = 0; i < rows_; ++i) {
    const nlp::Interval bounds = monitor_.bounds_of(i);
    y_[i] = bounds.is_free() ? 0 : multipliers[i] * scale.objective / scale.rows[i];
    equalities_[i] = bounds.is_equality() ? scale.rows[i] * (values[i] - bounds.lower) : 0;
    add_pairs(i, bounds, values[i], y_[i], scale.rows[i]);
  }
  pairs_.of_rows = pairs_.count;
  for (int j = 0, place = rows_; j < variables_; ++j, ++place)
    add_pairs(place, monitor_.bounds_of(place), x[j], multipliers[place] * scale.objective, 1);
  for (const int place : held) {
    if (place < rows_) equalities_[place] = 0;
  }
  if (model_.own_rows() < rows_) {
    std::copy_n(model_.gradient(), variables_, gradient_.data());
    model_.add_row_gradients(y_, gradient_);
  }
  std::fill_n(dx.data(), variables_, 0.0);
  std::copy_n(values, rows_, monitor_.request().values);
  return model_.evaluate_hessian(x, 1, y_);
}

// Raises the smaller of each gap and its multiplier until their product is mu, as measured by this
// curvature. A gap that is negative counts by its size.
void Quadratic::centre(double mu, double curvature) {
  const double least_gap = std::sqrt(mu / curvature), least_z = mu / least_gap;
  double *const gap = pairs_.gap, *const z = pairs_.z;
#pragma omp simd
  for (int b = 0; b < pairs_.count; ++b) {
    const double wanted = mu / (z[b] > least_z ? z[b] : least_z), size = std::abs(gap[b]);
    gap[b] = size > wanted ? size : wanted;
    const double least = mu / gap[b];
    z[b] = z[b] > least ? z[b] : least;
  }
  mu_ = mu;
}

bool Quadratic::improve(int most_steps) {
  const int count = pairs_.count;
  const double least_mu = kLeastMu * model_.scale().objective;
  delta_w_ = delta_w_ > options_.delta_w0 ? options_.kappa_wmin * delta_w_ : 0;
  delta_c_ = 0;
  centre(std::max(mu_, least_mu), 1);
  double left = 1, enough = mu_;  // of the residuals; and a mu that will do
  for (steps_ = 1;; ++steps_) {
    std::fill_n(pairs_.aim.data(), count, std::max(steps_ == 1 ? kCalmFall * mu_ : 0, least_mu));
    if (!factor()) return false;
    double size = read_step();
    if (steps_ == 1 && size < kCutShort && most_steps > 1) {
      start_again();
      enough = kMuLeft * mu_;
      continue;
    }
    if (size < kLongStep) {
      correct(size);
      size = read_step();
    }
    take_step(size);
    left *= 1 - size;
    if (count) mu_ = dot(pairs_.gap, pairs_.z, count) / count;
    if (steps_ == most_steps || (left <= kResidualLeft && mu_ <= std::max(enough, 2 * least_mu)))
      return true;
  }
}

double Quadratic::curvature_along(const double* step) {
  const double* const hessian = model_.hessian();
  for (int j = 0; j < variables_; ++j) gradient_[j] = (hessian[j] + delta_w_) * step[j];
  model_.hessian_sparsity().add_both_products(hessian + variables_, step, step, gradient_,
                                              gradient_);
  return dot(gradient_, step, variables_);
}

// Compares the Lagrangian's true curvature along the step with that of the quadratic problem.
double Quadratic::trusted_share() {
  const nlp::Scale& scale = model_.scale();
  const auto lagrangian = [&] {
    double sum = scale.objective * model_.values()[rows_];
    for (int i = 0; i < rows_; ++i)
      sum += y_[i] != 0 ? y_[i] * scale.rows[i] * model_.values()[i] : 0;
    return sum;
  };
  const double expected = curvature_along(dx);
  std::copy_n(model_.gradient(), variables_, gradient_.data());
  model_.jacobian_sparsity().add_transposed(model_.jacobian(), y_, gradient_);
  const double linear = lagrangian() + dot(gradient_, dx, variables_);
  advance(x, 1, dx, variables_, step_x_);
  if (!model_.evaluate_values(step_x_)) return 1;
  const double error = std::abs(2 * (lagrangian() - linear) - expected);
  const double share = kMostCurvatureError * std::abs(expected) / error;
  return share >= 1 || error == 0 ? 1 : share > kLeastTrust ? share : kLeastTrust;
}

// From the step that was cut short: what its overshoot would cost says how far off the pairs are.
void Quadratic::start_again() {
  double overshoot = 0, wrong_sign = 0, z_sum = 0, gap_sum = 0;
  for (int b = 0; b < pairs_.count; ++b) {
    overshoot = std::max(overshoot, -pairs_.gap[b] - pairs_.gap_step[b]);
    wrong_sign = std::max(wrong_sign, -pairs_.z[b] - pairs_.z_step[b]);
    z_sum += pairs_.z[b];
    gap_sum += pairs_.gap[b];
  }
  const double length = dot(step_x_, step_x_, variables_);
  const double curvature =
      std::max(std::abs(curvature_along(step_x_)) / std::max(length, 1e-100), kFlattest);
  const double z = z_sum / pairs_.count, gap = gap_sum / pairs_.count;
  overshoot = std::min(overshoot, gap);
  const double mu = kRestartShare * (overshoot * (kMultiplierShare * z + curvature * overshoot) +
                                     wrong_sign * std::min(gap, wrong_sign / curvature));
  centre(std::max(mu, 10 * mu_), curvature);
}

// Chooses mu from how far the step gets, and makes up for what it does at second order.
void Quadratic::correct(double size) {
  const Pairs& pairs = pairs_;
  const double probed =
      probed_mu(pairs.gap, size, pairs.gap_step, pairs.z, size, pairs.z_step, pairs.count);
  const double aim = std::max(probed, kLeastMu * model_.scale().objective);
#pragma omp simd
  for (int b = 0; b < pairs.count; ++b) pairs.aim[b] = aim - pairs.gap_step[b] * pairs.z_step[b];
  set_right_side();
  system_.solve_roughly({gradient_, residual_}, {step_x_, step_y_});
}

// After the step a gap is slack - sign * change, and z is z + (aim - z * that gap) / gap.
void Quadratic::set_right_side() {
  const Pairs& pairs = pairs_;
  std::fill_n(force_.data(), rows_ + variables_, 0.0);
#pragma omp simd
  for (int b = 0; b < pairs.count; ++b)
    pairs.pull[b] = pairs.sign[b] * (pairs.z[b] + pairs.aim[b] * pairs.inverse_gap[b] -
                                     pairs.stiffness[b] * pairs.slack[b]);
  for (int b = 0; b < pairs.count; ++b) force_[pairs.place[b]] += pairs.pull[b];
  advance(model_.gradient(), 1, force_ + rows_, variables_, gradient_);
  for (const int j : system_.fixed_variables()) gradient_[j] = 0;
  std::copy_n(equalities_.data(), rows_, residual_.data());
  for (int b = 0; b < pairs.of_rows; ++b)
    residual_[pairs.place[b]] = force_[pairs.place[b]] * damping_[pairs.place[b]];
}

// Leaves the step in step_x_, and the rows' new multipliers in step_y_.
bool Quadratic::factor() {
  const Pairs& pairs = pairs_;
  std::fill_n(stiffness_.data(), rows_ + variables_, 0.0);
#pragma omp simd
  for (int b = 0; b < pairs.count; ++b) {
    pairs.inverse_gap[b] = 1 / pairs.gap[b];
    pairs.stiffness[b] = pairs.z[b] * pairs.inverse_gap[b];
  }
  for (int b = 0; b < pairs.count; ++b) stiffness_[pairs.place[b]] += pairs.stiffness[b];
  for (;;) {
#pragma omp simd
    for (int j = 0; j < variables_; ++j) diagonal_[j] = stiffness_[rows_ + j] + delta_w_;
    std::fill(diagonal_ + model_.own_variables(), diagonal_ + variables_, 0.0);
    std::fill_n(damping_.data(), rows_, delta_c_);
    for (int b = 0; b < pairs.of_rows; ++b)
      damping_[pairs.place[b]] = 1 / stiffness_[pairs.place[b]];
    set_right_side();
    system_.forget_verdicts();
    const kkt::Verdict verdict = system_.factor_and_solve(
        {model_.jacobian(), model_.hessian(), diagonal_, damping_, delta_c_ > 0,
         model_.jacobian_version(), model_.hessian_version()},
        {gradient_, residual_}, {step_x_, step_y_});
    if (verdict == kkt::Verdict::kSuccess) return true;
    if (verdict == kkt::Verdict::kRecanted) continue;
    if (verdict == kkt::Verdict::kSingular && delta_c_ == 0) {
      delta_c_ = kDualRegularisation;
    } else {
      delta_w_ = delta_w_ > 0 ? options_.kappa_wplus * delta_w_ : options_.delta_w0;
    }
    if (verdict == kkt::Verdict::kOutOfMemory || delta_w_ > kMostShift)
      return monitor_.end({PFM_STEP_FAILED});
  }
}

// Leaves in gap_step what a step in the variables and the rows' multipliers does to each gap.
void Quadratic::read_changes(const double* x, const double* y, const double* force) {
  const Pairs& pairs = pairs_;
  for (int b = 0; b < pairs.of_rows; ++b) {
    const int row = pairs.place[b];
    pairs.gap_step[b] = -pairs.sign[b] * damping_[row] * (y[row] - (force ? force[row] : 0));
  }
  for (int b = pairs.of_rows, rows = rows_; b < pairs.count; ++b)
    pairs.gap_step[b] = -pairs.sign[b] * x[pairs.place[b] - rows];
}

// Finds the pairs' steps, and returns the share of them that can be taken.
double Quadratic::read_step() {
  const Pairs& pairs = pairs_;
  read_changes(step_x_, step_y_, force_);
#pragma omp simd
  for (int b = 0; b < pairs.count; ++b) {
    pairs.gap_step[b] += pairs.slack[b] - pairs.gap[b];
    pairs.z_step[b] =
        pairs.aim[b] * pairs.inverse_gap[b] - pairs.z[b] - pairs.stiffness[b] * pairs.gap_step[b];
  }
  return longest_step();
}

double Quadratic::longest_step() const {
  return std::min(step_to_boundary(pairs_.gap, pairs_.gap_step, pairs_.count, kTau),
                  step_to_boundary(pairs_.z, pairs_.z_step, pairs_.count, kTau));
}

void Quadratic::take_step(double size) {
  advance(pairs_.gap, size, pairs_.gap_step, pairs_.count, pairs_.gap);
  advance(pairs_.z, size, pairs_.z_step, pairs_.count, pairs_.z);
  for (int j = 0; j < variables_; ++j) dx[j] += size * (step_x_[j] - dx[j]);
  for (int i = 0; i < rows_; ++i) y_[i] += size * (step_y_[i] - y_[i]);
}

double Quadratic::room_for(kkt::Vector change) {
  const Pairs& pairs = pairs_;
  read_changes(change.x, change.y, nullptr);
#pragma omp simd
  for (int b = 0; b < pairs.count; ++b) pairs.z_step[b] = -pairs.stiffness[b] * pairs.gap_step[b];
  return longest_step();
}

void Quadratic::publish(kkt::Vector change, double share, double trust, double* values,
                        double* multipliers) const {
  const nlp::Scale& scale = model_.scale();
  const double unscale = 1 / scale.objective;
  for (int j = 0; j < variables_; ++j)
    values[rows_ + j] = x[j] + trust * dx[j] + (share ? share * change.x[j] : 0);
  for (int i = 0; i < rows_; ++i)
    multipliers[i] = unscale * scale.rows[i] * (y_[i] + (share ? share * change.y[i] : 0));
  std::fill_n(multipliers + rows_, variables_, 0.0);
  for (int b = pairs_.of_rows; b < pairs_.count; ++b)
    multipliers[pairs_.place[b]] +=
        unscale * pairs_.sign[b] * (pairs_.z[b] + share * pairs_.z_step[b]);
}

}  // namespace pfm::ipm
