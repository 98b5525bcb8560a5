// Newton's method with a backtracking line search, on another system in each lane.
#include <algorithm>
#include <cmath>

#include "evaluation/lane_algebra.hpp"
#include "evaluation/operations.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {
namespace {

constexpr double kRounding = 1e-15;  // of the largest unknown

class Newton final : public Routine {
 public:
  Newton(int size, MatrixRoutine linearised, NewtonSettings settings)
      : Routine(linearised.routine->inputs, size,
                std::size_t{1} * size * (size + 2) + linearised.routine->frame_size),
        linearised_(linearised),
        settings_(settings) {}

  void run(Vec* frame, Context& context) const override {
    const int size = outputs;
    Vec *const z = frame + inputs, *const step = z + size, *const matrix = step + size;
    Vec* const inner = matrix + size * (size + 1);
    const Bits failed_before = context.failed;
    std::copy_n(frame, inputs, inner);
    std::copy_n(frame, size, z);

    Vec norm = residual_norm(inner, context);
    Bits is_open = ~(norm <= settings_.residual_tolerance), is_lost{};
    for (int done = 0; done < settings_.most_iterations && any_lane(is_open); ++done) {
      find_step(inner + inputs, matrix, step);
      is_lost |= is_open & ~(norm + norm_in_lanes(step, size) < INFINITY);
      is_open &= ~is_lost;
      const Bits is_last = is_open & is_small(step, z);
      for (int i = 0; i < size; ++i) z[i] = is_last ? z[i] - step[i] : z[i];
      is_open &= ~is_last;
      if (!any_lane(is_open)) break;
      is_lost |= search(z, step, is_open, norm, inner, context);
      is_open &= ~is_lost & ~(norm <= settings_.residual_tolerance);
    }
    is_lost |= is_open;
    for (int i = 0; i < size; ++i) z[i] = is_lost ? broadcast(NAN) : z[i];
    context.failed = failed_before | is_lost;
  }

 private:
  Vec residual_norm(Vec* inner, Context& context) const {
    context.failed = Bits{};
    linearised_.routine->run(inner, context);
    return context.failed ? broadcast(NAN) : norm_in_lanes(inner + inputs, outputs);
  }

  void find_step(const Vec* residual, Vec* matrix, Vec* step) const {
    const int size = outputs, stride = size + 1;
    std::fill_n(matrix, size * stride, Vec{});
    for (int e = 0; e < length(linearised_.row); ++e) {
      matrix[linearised_.row[e] * stride + linearised_.col[e]] = residual[size + e];
    }
    for (int i = 0; i < size; ++i) matrix[i * stride + size] = residual[i];
    solve_in_lanes(matrix, size, 1);
    for (int i = 0; i < size; ++i) step[i] = matrix[i * stride + size];
  }

  Bits is_small(const Vec* step, const Vec* z) const {
    const Vec least = settings_.absolute_step + kRounding * norm_in_lanes(z, outputs);
    Bits all = ~Bits{};
    for (int i = 0; i < outputs; ++i) {
      all &= magnitude(step[i]) <= least + settings_.relative_step * magnitude(z[i]);
    }
    return all;
  }

  // Moves the open lanes, and leaves them linearised. Returns those that found no descent.
  Bits search(Vec* z, const Vec* step, Bits is_open, Vec& norm, Vec* inner,
              Context& context) const {
    const Vec before = norm;
    Vec share = broadcast(1);
    Bits is_too_long{};
    for (int halvings = 0;; ++halvings) {
      for (int i = 0; i < outputs; ++i) inner[i] = is_open ? z[i] - share * step[i] : z[i];
      norm = residual_norm(inner, context);
      if (settings_.most_halvings == 0) break;
      is_too_long = is_open & ~(norm <= (1 - share / 2) * before);
      if (!any_lane(is_too_long) || halvings == settings_.most_halvings) break;
      share = is_too_long ? share / 2 : share;
    }
    std::copy_n(inner, outputs, z);
    return is_too_long;
  }

  const MatrixRoutine linearised_;
  const NewtonSettings settings_;
};

}  // namespace

Routine* build(Arena& arena, const Root& own) {
  return &arena.make<Newton>(own.size, own.linearised, own.settings);
}

}  // namespace pfm::evaluation
