#include "nlp/scaling.hpp"

namespace pfm::nlp {
namespace {

constexpr double kSmallRow = 1e-3, kLargeRow = 1e4, kScaledLargeRow = 1e2;
constexpr double kLargeObjective = 1e5, kScaledLargeObjective = 1e3;
constexpr double kSmallestFactor = 1e-12;
constexpr double kProbeDistance = 0.1;
constexpr double kWorthRevising = 16;  // the ratio of a new factor to the old one
constexpr int kMostRevisions = 12;

double power_of_two_near(double factor) {
  return std::exp2(std::round(std::log2(std::clamp(factor, kSmallestFactor, 1 / kSmallestFactor))));
}

bool is_small(double size) { return size > 0 && size < kSmallRow; }

double shrinking_factor(double size, double limit, double target) {
  return size > limit ? power_of_two_near(target / size) : 1;
}

// Takes the proposal only if it is far from the factor in use.
bool settle(double& proposed, double used) {
  if (std::max(proposed / used, used / proposed) < kWorthRevising) proposed = used;
  return proposed != used;
}

}  // namespace

Scaler::Scaler(Model& model, Monitor& monitor, const Options& options)
    : model_(model),
      monitor_(monitor),
      options_(options),
      proposed_(model.arena(), model.rows()),
      previous_(model.arena(), model.rows()),
      size_(model.arena(), model.rows()),
      distance_(model.arena(), model.rows()),
      nearby_(model.arena(), model.variables()) {}

double Scaler::asked_factor() const {
  return options_.obj_scaling_factor == 1
             ? 1
             : power_of_two_near(std::abs(options_.obj_scaling_factor));
}

// The largest derivative, in the user's units. NaN is passed over.
double Scaler::row_size(int row) const {
  const Span<int> start = model_.jacobian_sparsity().start;
  double size = 0;
  for (int e = start[row]; e < start[row + 1]; ++e) {
    size = std::max(size, std::abs(model_.jacobian()[e]));
  }
  return model_.scale().touches_rows ? size / model_.scale().rows[row] : size;
}

double Scaler::objective_size() const {
  const double size = max_norm(model_.gradient(), model_.variables());
  return size < kInfinity ? size / model_.scale().objective : 0;
}

bool Scaler::evaluate_nearby(const double* x) {
  for (int j = 0; j < model_.variables(); ++j) {
    const Interval bounds = monitor_.bounds_of(model_.rows() + j);
    const double wobble = std::sin(1.0 + j);
    const double room = wobble > 0 ? bounds.upper - x[j] : x[j] - bounds.lower;
    nearby_[j] = x[j] + wobble * kProbeDistance * std::min(room, 1 + std::abs(x[j]));
  }
  return model_.evaluate_derivatives(nearby_.data());
}

// Fills proposed_, and leaves the model at any point. Returns false if the solve has ended.
bool Scaler::propose(const double* x, bool is_guess) {
  if (!model_.evaluate_values(x) || !model_.evaluate_derivatives(x)) return false;
  bool has_small_rows = false;
  for (int i = 0; i < model_.rows(); ++i) {
    size_[i] = row_size(i);
    proposed_.rows[i] = shrinking_factor(size_[i], kLargeRow, kScaledLargeRow);
    if (!is_small(size_[i])) continue;
    has_small_rows = true;
    const Interval bounds = monitor_.bounds_of(i);
    const double value = model_.values()[i];
    distance_[i] = std::min(std::abs(value - bounds.lower), std::abs(bounds.upper - value));
  }

  // A small gradient may be an accident of the point, as the objective's is at a minimum.
  double objective = objective_size();
  const bool probes_objective = !is_guess && model_.scale().objective != asked_factor();
  if ((has_small_rows || probes_objective) && !evaluate_nearby(x)) return false;
  if (probes_objective) objective = std::max(objective, objective_size());
  proposed_.objective =
      asked_factor() * shrinking_factor(objective, kLargeObjective, kScaledLargeObjective);
  for (int i = 0; has_small_rows && i < model_.rows(); ++i) {
    if (!is_small(size_[i])) continue;
    // A curved row that is far from its bounds is merely flat here, not written in small units.
    const double nearby = row_size(i);
    const double size = nearby == size_[i] ? nearby : std::max({size_[i], nearby, distance_[i]});
    if (is_small(size)) proposed_.rows[i] = power_of_two_near(1 / size);
  }
  return true;
}

bool Scaler::choose(const double* x) {
  revisions_ = 0;
  proposed_.objective = asked_factor();
  if (options_.scaling && !(model_.check_derivatives(x) && propose(x, true))) return false;
  const List<double>& rows = proposed_.rows;
  proposed_.touches_rows = std::any_of(rows.begin(), rows.end(), [](double f) { return f != 1; });
  if (proposed_.touches_rows || proposed_.objective != 1) model_.set_scale(proposed_);
  return true;
}

bool Scaler::revise(const double* x) {
  if (!options_.scaling || revisions_ >= kMostRevisions || !propose(x, false)) return false;
  const Scale& used = model_.scale();
  bool differs = settle(proposed_.objective, used.objective);
  proposed_.touches_rows = false;
  for (int i = 0; i < model_.rows(); ++i) {
    if (size_[i] == 0) proposed_.rows[i] = std::max(used.rows[i], 1.0);
    if (proposed_.rows[i] != used.rows[i]) differs |= settle(proposed_.rows[i], used.rows[i]);
    proposed_.touches_rows |= proposed_.rows[i] != 1;
  }
  if (!differs) return false;
  previous_.copy(used);
  model_.set_scale(proposed_);
  ++revisions_;
  return true;
}

bool Scaler::has_drifted() const {
  const Scale& scale = model_.scale();
  for (int i = 0; scale.touches_rows && revisions_ < kMostRevisions / 2 && i < model_.rows(); ++i) {
    const double factor = scale.rows[i];
    if (factor == 1) continue;
    const double size = factor * row_size(i);
    if (factor < 1 ? is_small(size) : size > kLargeRow) return true;
  }
  return false;
}

}  // namespace pfm::nlp
