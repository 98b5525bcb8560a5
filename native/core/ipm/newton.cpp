#include "ipm/newton.hpp"

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kMostRegularisation = 1e40;
constexpr int kSurelySingular = 3;  // iterations in a row, after which delta_c is there at once
constexpr int kSurelyNonconvex = 5, kWorthATry = 2;  // iterations in a row
// Rows that restoration has satisfied would otherwise be too stiff for the recursion's digits.
constexpr double kLeastRestorationDamping = 1e-10;

}  // namespace

Newton::Newton(BarrierProblem& problem, nlp::Model& model, kkt::System& system,
               nlp::Monitor& monitor, const Options& options)
    : problem_(problem),
      model_(model),
      system_(system),
      monitor_(monitor),
      options_(options),
      curvature_(problem.make_step().w),
      gradient_(problem.make_step().w),
      diagonal_(problem.make_step().w),
      damping_(problem.make_step().y),
      rows_(problem.make_step().y),
      inverse_gap_(problem.make_step().gap),
      aim_(problem.make_step().gap) {}

void Newton::forget() {
  forget_regularisation();
  singular_iterations_ = 0;
}

void Newton::forget_regularisation() {
  last_delta_w_ = 0;
  regularised_iterations_ = falling_iterations_ = 0;
}

void Newton::assemble(const Iterate& point) {
  const Bounds& bounds = problem_.bounds();
  const double mu = problem_.mu, pull = problem_.pull() * mu, *const gap = point.gap;
  double* const inverse_gap = inverse_gap_;
  std::copy_n(problem_.lagrangian_gradient(), problem_.size(), gradient_.data());
  std::fill_n(curvature_.data(), problem_.size(), 0.0);
  for (int j = 0; problem_.is_restoration() && j < problem_.variables(); ++j) {
    curvature_[j] = std::sqrt(mu) * problem_.proximity_weights()[j];
  }
#pragma omp simd
  for (int b = 0; b < bounds.count; ++b) inverse_gap[b] = 1 / gap[b];
  for (int b = 0; b < bounds.count; ++b) {
    const int j = bounds.variable[b];
    curvature_[j] += point.z[b] * inverse_gap[b];
    gradient_[j] += bounds.sign[b] * (pull * bounds.lone[b] - aim_[b] * inverse_gap[b]);
  }
  for (const int j : system_.fixed_variables()) gradient_[j] = 0;
}

kkt::Matrices Newton::regularise(bool has_hessian) {
  const Auxiliaries& auxiliaries = problem_.auxiliaries();
  const int variables = problem_.variables();
  const double *const curvature = curvature_, delta_w = delta_w_;
  double* const diagonal = diagonal_;
#pragma omp simd
  for (int j = 0; j < variables; ++j) diagonal[j] = curvature[j] + delta_w;
  std::fill(diagonal + model_.own_variables(), diagonal + variables, 0.0);
#pragma omp simd
  for (int j = variables; j < problem_.size(); ++j) diagonal[j] = 1 / (curvature[j] + delta_w);
  const double least = problem_.is_restoration() ? kLeastRestorationDamping : 0;
  std::fill_n(damping_.data(), problem_.rows(), std::max(delta_c_, least));
  for (int a = 0; a < auxiliaries.count; ++a)
    damping_[auxiliaries.row[a]] += diagonal[variables + a];
  return {model_.jacobian(),
          has_hessian ? model_.hessian() : nullptr,
          diagonal_,
          damping_,
          delta_c_ > 0 || problem_.is_restoration(),
          model_.jacobian_version(),
          model_.hessian_version()};
}

// A null residual is zero.
void Newton::reduce_rows(const double* residual) {
  const Auxiliaries& auxiliaries = problem_.auxiliaries();
  residual ? std::copy_n(residual, problem_.rows(), rows_.data())
           : std::fill_n(rows_.data(), problem_.rows(), 0.0);
  for (int a = 0, j = problem_.variables(); a < auxiliaries.count; ++a, ++j) {
    rows_[auxiliaries.row[a]] -= auxiliaries.sign[a] * diagonal_[j] * gradient_[j];
  }
}

void Newton::recover(const Iterate& point, PrimalDual& step) const {
  const Auxiliaries& auxiliaries = problem_.auxiliaries();
  const Bounds& bounds = problem_.bounds();
  for (int a = 0, j = problem_.variables(); a < auxiliaries.count; ++a, ++j) {
    step.w[j] = -diagonal_[j] * (gradient_[j] + auxiliaries.sign[a] * step.y[auxiliaries.row[a]]);
  }
#pragma omp simd
  for (int b = 0; b < bounds.count; ++b) {
    const double change = step.gap[b] = bounds.sign[b] * step.w[bounds.variable[b]];
    step.z[b] = (aim_[b] - point.z[b] * change) * inverse_gap_[b] - point.z[b];
  }
}

bool Newton::raise_primal_regularisation() {
  if (delta_w_ == 0) {
    delta_w_ = last_delta_w_ == 0
                   ? options_.delta_w0
                   : std::max(options_.delta_wmin, options_.kappa_wmin * last_delta_w_);
  } else {
    const bool is_far = last_delta_w_ == 0 || delta_w_ > 1e5 * last_delta_w_;
    delta_w_ *= is_far ? options_.kappa_wplusem : options_.kappa_wplus;
  }
  return delta_w_ > 0 && delta_w_ <= kMostRegularisation;
}

bool Newton::find_step(const Iterate& point, double mu, PrimalDual& step) {
  if (!model_.evaluate_hessian(point.w, problem_.is_restoration() ? 0 : 1, point.y)) return false;
  const Timed timed(timer);
  std::fill_n(aim_.data(), problem_.bounds().count, mu);
  assemble(point);
  const double usual_delta_c = options_.delta_c_stripe * std::pow(problem_.mu, options_.kappa_c);
  delta_w_ = 0;
  // Deep in a nonconvex region, a try without regularisation pays only once that has been falling.
  if (regularised_iterations_ >= kSurelyNonconvex && falling_iterations_ < kWorthATry) {
    raise_primal_regularisation();
  }
  const double first_delta_w = delta_w_;
  system_.forget_verdicts();
  delta_c_ = singular_iterations_ >= kSurelySingular ? usual_delta_c : 0;
  while (monitor_.check_clock()) {
    const kkt::Matrices matrices = regularise(true);
    reduce_rows(point.residual);
    const kkt::Verdict verdict = system_.factor_and_solve(matrices, right_side(), {step.w, step.y});
    if (verdict == kkt::Verdict::kSuccess) {
      regularised_iterations_ = delta_w_ > 0 ? regularised_iterations_ + 1 : 0;
      falling_iterations_ = delta_w_ <= last_delta_w_ ? falling_iterations_ + 1 : 0;
      if (delta_w_ > 0) last_delta_w_ = delta_w_;
      singular_iterations_ = delta_c_ > 0 ? singular_iterations_ + 1 : 0;
      recover(point, step);
      return true;
    }
    if (verdict == kkt::Verdict::kOutOfMemory) {
      return monitor_.end({PFM_STEP_FAILED, PFM_OUT_OF_MEMORY});
    }
    if (verdict == kkt::Verdict::kRecanted) {
      delta_w_ = first_delta_w;
    } else if (verdict == kkt::Verdict::kSingular && delta_c_ == 0) {
      delta_c_ = usual_delta_c;
    } else if (!raise_primal_regularisation()) {
      break;
    }
  }
  delta_w_ = 0;
  return false;
}

void Newton::aim_again(const Iterate& point, bool corrects, PrimalDual& step) {
  const double started = now();
  for (int b = 0; b < problem_.bounds().count; ++b)
    aim_[b] = problem_.mu - (corrects ? step.gap[b] * step.z[b] : 0);
  assemble(point);
  reduce_rows(point.residual);
  system_.solve_again(right_side(), {step.w, step.y});
  recover(point, step);
  timer.seconds += now() - started;
}

void Newton::correct_step(const Iterate& point, const double* residual, PrimalDual& step) {
  reduce_rows(residual);
  system_.solve_roughly(right_side(), {step.w, step.y});
  recover(point, step);
}

bool Newton::estimate_multipliers(Iterate& point, double limit, PrimalDual& scratch) {
  const int rows = problem_.rows();
  if (rows == 0 || limit <= 0) return false;
  const Bounds& bounds = problem_.bounds();
  std::fill_n(curvature_.data(), problem_.size(), 1.0);
  std::copy_n(problem_.lagrangian_gradient(), problem_.size(), gradient_.data());
  for (int b = 0; b < bounds.count; ++b)
    gradient_[bounds.variable[b]] -= bounds.sign[b] * point.z[b];
  for (const int j : system_.fixed_variables()) gradient_[j] = 0;
  delta_w_ = delta_c_ = 0;
  const kkt::Matrices matrices = regularise(false);
  reduce_rows(nullptr);
  if (system_.factor_and_solve(matrices, right_side(), {scratch.w, scratch.y}) !=
          kkt::Verdict::kSuccess ||
      max_norm(scratch.y, model_.own_rows()) > limit) {
    return false;
  }
  std::copy_n(scratch.y.data(), rows, point.y.data());
  return true;
}

}  // namespace pfm::ipm
