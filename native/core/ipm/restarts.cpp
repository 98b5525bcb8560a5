#include "ipm/restarts.hpp"

namespace pfm::ipm {
namespace {

constexpr double kSameViolation = 1e-4;  // relative
constexpr double kShortestReach = 1e-3;
// A new start may take this many times the iterations so far, and some more.
constexpr double kIterationFactor = 2, kSpareIterations = 100;

}  // namespace

Restarts::Restarts(nlp::Model& model, nlp::Monitor& monitor, const Options& options)
    : model_(model),
      monitor_(monitor),
      options_(options),
      places_(model.rows() + model.variables()),
      values_(Buffer<double>::uninitialised(model.arena(), places_)),
      multipliers_(Buffer<double>::uninitialised(model.arena(), places_)) {}

// A control loop would rather have the verdict in time.
void Restarts::begin(bool is_warm) {
  is_allowed_ = !is_warm;
  made_ = 0;
  violation_ = last_iteration_ = nlp::kInfinity;
}

double Restarts::violation() const {
  const pfm_solve& point = monitor_.request();
  double sum = 0;
  for (int i = 0; i < model_.rows(); ++i) {
    sum += std::max({0.0, point.lower[i] - point.values[i], point.values[i] - point.upper[i]});
  }
  return sum;
}

bool Restarts::is_defined_at(const double* x) {
  if (!model_.evaluate_values(x) || !model_.evaluate_derivatives(x)) return false;
  return max_norm(model_.values(), model_.rows() + 1) +
             max_norm(model_.gradient(), model_.variables()) +
             max_norm(model_.jacobian(), model_.jacobian_sparsity().size()) <
         nlp::kInfinity;
}

bool Restarts::propose(int iteration, double* x) {
  const pfm_solve& point = monitor_.request();
  const double found = violation();
  if (!is_allowed_ || std::abs(found - violation_) <= kSameViolation * found) return false;
  if (found < violation_) {
    violation_ = found;
    objective_ = point.objective;
    std::copy_n(point.values, places_, values_.data());
    std::copy_n(point.multipliers, places_, multipliers_.data());
  }
  if (++made_ > options_.max_restarts) return false;
  last_iteration_ = (1 + kIterationFactor) * iteration + kSpareIterations;

  const int rows = model_.rows();
  for (double reach = 1; reach >= kShortestReach && !monitor_.has_ended(); reach /= 4) {
    for (int j = 0; j < model_.variables(); ++j) {
      const double from = point.values[rows + j], wobble = std::sin(made_ + 0.7 * j * j);
      x[j] =
          nlp::push_inside(from + reach * wobble * (1 + std::abs(from)),
                           monitor_.bounds_of(rows + j), options_.bound_push, options_.bound_frac);
    }
    if (is_defined_at(x)) return true;
  }
  return false;
}

bool Restarts::is_overdue(int iteration, double violation) {
  if (violation <= options_.constr_viol_tol) last_iteration_ = nlp::kInfinity;
  return iteration > last_iteration_;
}

void Restarts::conclude() {
  const pfm_status status = monitor_.ending().status;
  if (made_ == 0 || status == PFM_SUCCESS || status == PFM_ACCEPTABLE || status == PFM_STOPPED ||
      status == PFM_TIME_LIMIT) {
    return;
  }
  const double found = violation();
  // A point that is feasible, or as good a stationary one, speaks for itself.
  if (found <=
      (status == PFM_INFEASIBLE ? (1 + kSameViolation) * violation_ : options_.constr_viol_tol)) {
    return;
  }
  pfm_solve& request = monitor_.request();
  std::copy_n(values_.data(), places_, request.values);
  std::copy_n(multipliers_.data(), places_, request.multipliers);
  request.objective = objective_;
  monitor_.overrule({PFM_INFEASIBLE});
}

}  // namespace pfm::ipm
