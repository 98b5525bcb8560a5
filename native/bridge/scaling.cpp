// Rescales rows, and the objective, whose gradients are far from 1 at the guess.
//
// Fatrop's rank tolerance and stopping tests are absolute. Anything within the limits below is left
// alone, so a well-scaled problem takes the same steps as in Fatrop itself. Factors are powers of
// two, which change no digits.
#include "bridge/staged_nlp.hpp"

namespace pfm::bridge {
namespace {

constexpr double kSmallRow = 1e-3, kLargeRow = 1e4, kScaledLargeRow = 1e2;
constexpr double kLargeObjective = 1e5, kScaledLargeObjective = 1e3;
constexpr double kSmallestFactor = 1e-12;
constexpr double kProbeDistance = 0.1;

double power_of_two_near(double factor) {
  return std::exp2(std::round(std::log2(std::clamp(factor, kSmallestFactor, 1 / kSmallestFactor))));
}

bool is_small(double size) { return size > 0 && size < kSmallRow; }

}  // namespace

// Raises each row's size to its largest derivative at the present point.
void StagedNlp::measure_rows() {
  evaluate_derivatives();
  jacobian_map_.apply(memory_, scratch_.data());
  for (const riccati::Stage& stage : problem_.stages()) {
    problem_.for_each_jacobian_entry(stage, [&](int row, int, int e) {
      row_size_[row] = std::max(row_size_[row], std::abs(scratch_[e]));
    });
  }
}

void StagedNlp::choose_scaling() {
  const Timed timed(jacobian_timer_);
  write_gradient(scratch_.data());
  if (const double size = max_norm(scratch_.data(), problem_.variables()); size > kLargeObjective) {
    objective_scale_ = power_of_two_near(kScaledLargeObjective / size);
  }

  std::fill(row_size_.begin(), row_size_.end(), 0.0);
  measure_rows();
  const auto first_dynamics = row_size_.begin() + problem_.equalities();
  std::fill(first_dynamics, row_size_.end() - problem_.slacks(), 1.0);  // x+ has coefficient 1
  for (int r = 0; r < problem_.rows(); ++r) {
    const double size = row_size_[r];
    extra_scale_[r] = size > kLargeRow ? power_of_two_near(kScaledLargeRow / size) : 1;
  }

  if (std::any_of(row_size_.begin(), row_size_.end(), is_small)) {
    // A small gradient may be an accident of the guess, so it must be small nearby as well.
    for (int j = 0; j < variables_; ++j) {
      const double lower = request_->lower[rows_ + j], upper = request_->upper[rows_ + j];
      const double wobble = std::sin(1.0 + j);
      const double room = wobble > 0 ? upper - memory_[j] : memory_[j] - lower;
      memory_[j] += wobble * kProbeDistance * std::min(room, 1 + std::abs(memory_[j]));
    }
    has_values_ = has_derivatives_ = false;
    measure_rows();
    for (int r = 0; r < problem_.rows(); ++r) {
      if (is_small(row_size_[r])) extra_scale_[r] = power_of_two_near(1 / row_size_[r]);
    }
  }
  for (int r = 0; r < problem_.rows(); ++r) {
    row_scale_[r] *= extra_scale_[r];
    rows_are_scaled_ |= extra_scale_[r] != 1;
  }
}

}  // namespace pfm::bridge
