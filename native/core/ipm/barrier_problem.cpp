#include "ipm/barrier_problem.hpp"

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

// Below this share of its bound, a gap has too few digits as a difference.
constexpr double kResolvedGap = 1e-13;
constexpr double kSmallestGap = 1e-200;

// Capacities are for the worst case, and pages that are never written are never resident.
template <typename T = double>
Buffer<T> room(Arena& arena, int count) {
  return Buffer<T>::uninitialised(arena, count);
}

}  // namespace

BarrierProblem::BarrierProblem(nlp::Model& model, nlp::Monitor& monitor, const Options& options,
                               bool is_restoration)
    : model_(model),
      monitor_(monitor),
      options_(options),
      is_restoration_(is_restoration),
      variables_(model.variables()),
      rows_(model.rows()),
      most_size_(variables_ + (is_restoration ? 3 : 1) * rows_),
      most_bounds_(most_size_ + variables_ + rows_),
      auxiliaries_{room<int>(model_.arena(), most_size_ - variables_),
                   room(model_.arena(), most_size_ - variables_)},
      bounds_{room<int>(model_.arena(), most_bounds_), room(model_.arena(), most_bounds_),
              room(model_.arena(), most_bounds_), room(model_.arena(), most_bounds_)},
      fixed_variables_(room<int>(model_.arena(), variables_)),
      free_rows_(room<int>(model_.arena(), rows_)),
      targets_(room(model_.arena(), rows_)),
      anchor_(room(model_.arena(), variables_)),
      proximity_weights_(room(model_.arena(), variables_)),
      proximity_gradient_(room(model_.arena(), variables_)),
      lagrangian_gradient_(room(model_.arena(), most_size_)),
      dual_residual_(room(model_.arena(), most_size_)) {}

PrimalDual BarrierProblem::make_step() const {
  return {room(model_.arena(), most_size_), room(model_.arena(), rows_),
          room(model_.arena(), most_bounds_), room(model_.arena(), most_bounds_)};
}

Iterate BarrierProblem::make_iterate() const {
  return {make_step(), room(model_.arena(), rows_ + 1), room(model_.arena(), rows_)};
}

void BarrierProblem::copy(const PrimalDual& from, PrimalDual& to) const {
  std::copy_n(from.w.data(), size(), to.w.data());
  std::copy_n(from.y.data(), rows_, to.y.data());
  std::copy_n(from.gap.data(), bounds_.count, to.gap.data());
  std::copy_n(from.z.data(), bounds_.count, to.z.data());
}

void BarrierProblem::copy(const Iterate& from, Iterate& to) const {
  copy(static_cast<const PrimalDual&>(from), to);
  std::copy_n(from.values.data(), rows_ + 1, to.values.data());
  sum_up(to);
}

nlp::Interval BarrierProblem::interval_of(int j) const {
  const int place = place_of(j);
  const nlp::Interval given = monitor_.bounds_of(place);
  if (given.is_equality() || given.is_free()) return given;
  return model_.widened(place, place < rows_ ? model_.scale().rows[place] : 1, options_);
}

void BarrierProblem::add_bounds(int j, nlp::Interval interval) {
  const auto add = [&](double sign, double value, bool is_lone) {
    const int b = bounds_.count++;
    bounds_.variable[b] = j;
    bounds_.sign[b] = sign;
    bounds_.value[b] = value;
    bounds_.lone[b] = is_lone;
  };
  if (interval.has_lower()) add(1, interval.lower, !interval.has_upper());
  if (interval.has_upper()) add(-1, interval.upper, !interval.has_lower());
}

void BarrierProblem::read_bounds() {
  auxiliaries_.count = bounds_.count = fixed_count_ = free_count_ = 0;
  for (int i = 0; i < rows_; ++i) {
    const nlp::Interval given = monitor_.bounds_of(i);
    targets_[i] = given.is_equality() ? given.lower : 0;
    if (given.is_free()) {
      free_rows_[free_count_++] = i;
    } else if (!given.is_equality()) {
      auxiliaries_.row[auxiliaries_.count] = i;
      auxiliaries_.sign[auxiliaries_.count++] = -1;
    }
  }
  auxiliaries_.slacks = auxiliaries_.count;
  for (int j = 0; j < size(); ++j) {
    const nlp::Interval interval = interval_of(j);
    if (interval.is_equality()) {
      fixed_variables_[fixed_count_++] = j;
    } else {
      add_bounds(j, interval);
    }
  }
}

void BarrierProblem::relax_around(const double* x) {
  read_bounds();
  for (int i = 0; i < model_.own_rows(); ++i) {
    if (monitor_.bounds_of(i).is_free()) continue;
    for (const double sign : {-1, 1}) {  // p, then n
      add_bounds(size(), {0, nlp::kInfinity});
      auxiliaries_.row[auxiliaries_.count] = i;
      auxiliaries_.sign[auxiliaries_.count++] = sign;
    }
  }
  for (int j = 0; j < variables_; ++j) {
    anchor_[j] = x[j];
    proximity_weights_[j] = (j < model_.own_variables()) / std::max(1.0, x[j] * x[j]);
  }
}

void BarrierProblem::find_gaps(Iterate& point) const {
  for (int b = 0; b < bounds_.count; ++b) {
    const double gap = bounds_.sign[b] * (point.w[bounds_.variable[b]] - bounds_.value[b]);
    point.gap[b] = gap > 0 ? gap : kResolvedGap * std::max(1.0, std::abs(bounds_.value[b]));
  }
}

void BarrierProblem::move(const Iterate& from, const PrimalDual& step, double size,
                          Iterate& to) const {
  advance(from.w, size, step.w, this->size(), to.w);
  const int* const variable = bounds_.variable;
  const double *const sign = bounds_.sign, *const value = bounds_.value;
  for (int b = 0; b < bounds_.count; ++b) {
    double gap = sign[b] * (to.w[variable[b]] - value[b]);
    if (gap <= kResolvedGap * std::abs(value[b])) {
      gap = std::max(from.gap[b] + size * step.gap[b], kSmallestGap);
      to.w[variable[b]] = value[b] + sign[b] * gap;
    }
    to.gap[b] = gap;
  }
}

bool BarrierProblem::evaluate(Iterate& point) {
  if (!model_.evaluate_values(point.w)) return false;
  model_.complete_point(point.w);
  std::copy_n(model_.values(), rows_ + 1, point.values.data());
  sum_up(point);
  return true;
}

void BarrierProblem::sum_up(Iterate& point) const {
  const double *const scale = model_.scale().rows.data(), *const values = point.values;
  const double *const targets = targets_, *const auxiliary = point.w + variables_;
  double* const residual = point.residual;
#pragma omp simd
  for (int i = 0; i < rows_; ++i) residual[i] = scale[i] * (values[i] - targets[i]);
  for (int k = 0; k < free_count_; ++k) residual[free_rows_[k]] = 0;
  for (int a = 0; a < auxiliaries_.count; ++a) {
    residual[auxiliaries_.row[a]] += auxiliaries_.sign[a] * auxiliary[a];
  }
  point.violation = sum_of_magnitudes(residual, rows_);
  point.log_gaps = sum_of_logs(point.gap, bounds_.count);
  point.lone_gaps = dot(bounds_.lone, point.gap, bounds_.count);
  point.cost = model_.scale().objective * values[rows_];
  if (!is_restoration_) return;

  // The main phase could not go on from a point where its objective is undefined.
  if (std::isfinite(point.cost)) {
    const int slacks = auxiliaries_.slacks;
    point.cost = kRho * sum_of_magnitudes(auxiliary + slacks, auxiliaries_.count - slacks);
  }
  const double *const x = point.w, *const anchor = anchor_, *const weights = proximity_weights_;
  double proximity = 0;
#pragma omp simd reduction(+ : proximity)
  for (int j = 0; j < variables_; ++j)
    proximity += weights[j] * (x[j] - anchor[j]) * (x[j] - anchor[j]);
  point.proximity = proximity / 2;
}

double BarrierProblem::barrier(const Iterate& point) const {
  return point.cost + std::sqrt(mu) * point.proximity +
         mu * (pull() * point.lone_gaps - point.log_gaps);
}

const double* BarrierProblem::cost_gradient() const {
  return is_restoration_ ? proximity_gradient_ : model_.gradient();
}

bool BarrierProblem::linearise(const Iterate& point) {
  // An invalid derivative always reaches the gradient, as 0 * NaN is NaN.
  if (linearise_if_valid(point)) return true;
  return !monitor_.has_ended() && model_.check_derivatives(point.w) && monitor_.end({PFM_DIVERGED});
}

bool BarrierProblem::linearise_if_valid(const Iterate& point) {
  if (!model_.evaluate_derivatives(point.w)) return false;
  if (is_restoration_) {
    const double weight = std::sqrt(mu);
    for (int j = 0; j < variables_; ++j) {
      proximity_gradient_[j] = weight * proximity_weights_[j] * (point.w[j] - anchor_[j]);
    }
  }
  double* const gradient = lagrangian_gradient_;
  std::copy_n(cost_gradient(), variables_, gradient);
  model_.add_row_gradients(point.y, gradient);
  for (int a = 0; a < auxiliaries_.count; ++a) {
    gradient[variables_ + a] =
        (a < auxiliaries_.slacks ? 0 : kRho) + auxiliaries_.sign[a] * point.y[auxiliaries_.row[a]];
  }
  measure(point);
  return errors_.dual < nlp::kInfinity;
}

void BarrierProblem::measure(const Iterate& point) {
  const int count = bounds_.count;
  const double *const z = point.z, *const gap = point.gap;
  std::copy_n(lagrangian_gradient_.data(), size(), dual_residual_.data());
  for (int b = 0; b < count; ++b) dual_residual_[bounds_.variable[b]] -= bounds_.sign[b] * z[b];
  for (int k = 0; k < fixed_count_; ++k) dual_residual_[fixed_variables_[k]] = 0;
  errors_.dual = max_norm(dual_residual_, size());
  errors_.primal = max_norm(point.residual, rows_);

  double least = nlp::kInfinity, largest = 0, z_sum = 0;
#pragma omp simd reduction(min : least) reduction(max : largest) reduction(+ : z_sum)
  for (int b = 0; b < count; ++b) {
    const double product = gap[b] * z[b];
    least = product < least ? product : least;
    largest = product > largest ? product : largest;
    z_sum += z[b];
  }
  errors_.least_product = least;
  errors_.largest_product = largest;
  const auto unit = [&](double sum, int terms) {
    return std::max(1.0, sum / std::max(terms, 1) / options_.smax);
  };
  errors_.product_unit = unit(z_sum, count);
  const int rows = model_.own_rows();
  errors_.dual_unit = unit(z_sum + sum_of_magnitudes(point.y, rows), count + rows - free_count_);
}

double BarrierProblem::error(double for_mu) const {
  const double products =
      bounds_.count ? std::max(errors_.largest_product - for_mu, for_mu - errors_.least_product)
                    : 0;
  return std::max(
      {errors_.primal, errors_.dual / errors_.dual_unit, products / errors_.product_unit});
}

double BarrierProblem::mean_error(const Iterate& point) const {
  double products = 0;
  for (int b = 0; b < bounds_.count; ++b) products += std::abs(point.gap[b] * point.z[b] - mu);
  return sum_of_magnitudes(dual_residual_, size()) / std::max(size() - fixed_count_, 1) +
         point.violation / std::max(rows_ - free_count_, 1) + products / std::max(bounds_.count, 1);
}

double BarrierProblem::slope(const Iterate& point, const PrimalDual& step) const {
  const double *const gap = point.gap, *const change = step.gap, *const lone = bounds_.lone;
  const double kappa_d = pull();
  double of_barrier = 0, of_auxiliaries = 0;
#pragma omp simd reduction(+ : of_barrier)
  for (int b = 0; b < bounds_.count; ++b)
    of_barrier += (kappa_d * lone[b] - 1 / gap[b]) * change[b];
  for (int j = variables_ + auxiliaries_.slacks; j < size(); ++j) of_auxiliaries += step.w[j];
  return dot(cost_gradient(), step.w, variables_) + kRho * of_auxiliaries + mu * of_barrier;
}

}  // namespace pfm::ipm
