// Newton's method, on another system in each lane.
#include <algorithm>
#include <cmath>

#include "evaluation/elementary.hpp"
#include "evaluation/lane_algebra.hpp"
#include "evaluation/operations.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {
namespace {

constexpr double kRounding = 1e-15;  // of the largest unknown

// The frame has the guess and the parameters, z, the step, the matrix, and the inner frame.
class Rootfinder : public Routine {
 protected:
  Rootfinder(const Root& root, int spare)
      : Routine(root.linearised.routine->inputs, root.size,
                std::size_t{1} * root.size * (root.size + 2) + root.linearised.routine->frame_size +
                    spare),
        linearised_(root.linearised),
        settings_(root.settings),
        work_(std::int64_t{root.size} * root.size * root.size / 3 + 4 * frame_size) {}

  Vec* matrix_in(Vec* frame) const { return frame + inputs + 2 * outputs; }
  Vec* inner_in(Vec* frame) const { return matrix_in(frame) + outputs * (outputs + 1); }

  Vec residual_norm(Vec* inner, Context& context) const {
    context.failed = Bits{};
    linearised_.routine->run(inner, context);
    return context.failed ? broadcast(NAN) : norm_in_lanes(inner + inputs, outputs);
  }

  void find_step(const Vec* residual, const Vec* entries, Vec* matrix, Vec* step) const {
    const int size = outputs, stride = size + 1;
    std::fill_n(matrix, size * stride, Vec{});
    for (int e = 0; e < length(linearised_.row); ++e)
      matrix[linearised_.row[e] * stride + linearised_.col[e]] = entries[e];
    for (int i = 0; i < size; ++i) matrix[i * stride + size] = residual[i];
    solve_in_lanes(matrix, size, 1);
    for (int i = 0; i < size; ++i) step[i] = matrix[i * stride + size];
  }

  // Returns the lanes that fail the evaluation.
  Bits conclude(Vec* z, Bits is_lost) const {
    if (!settings_.must_converge) return Bits{};
    for (int i = 0; i < outputs; ++i) z[i] = is_lost ? broadcast(NAN) : z[i];
    return is_lost;
  }

  const MatrixRoutine linearised_;
  const NewtonSettings settings_;
  const std::int64_t work_;  // of an iteration
};

class Newton final : public Rootfinder {
 public:
  explicit Newton(const Root& root) : Rootfinder(root, 0) {}

  void run(Vec* frame, Context& context) const override {
    const int size = outputs;
    Vec *const z = frame + inputs, *const step = z + size, *const inner = inner_in(frame);
    const Bits failed_before = context.failed;
    std::copy_n(frame, inputs, inner);
    std::copy_n(frame, size, z);

    Vec norm = residual_norm(inner, context);
    Bits is_open = ~Bits{}, is_lost{};
    for (int done = 0; done < settings_.most_iterations && context.may_go_on(work_); ++done) {
      is_open &= ~(norm <= settings_.residual_tolerance);
      if (!any_lane(is_open)) break;
      find_step(inner + inputs, inner + inputs + size, matrix_in(frame), step);
      const Vec step_norm = norm_in_lanes(step, size);
      is_lost |= is_open & ~(norm + step_norm < INFINITY);
      is_open &= ~is_lost;
      const Bits is_last = is_open & is_small(step, z, settings_.absolute_step);
      const Bits moves = settings_.takes_last_step ? is_last : is_last & is_small(step, z, 0);
      for (int i = 0; i < size; ++i) z[i] = moves ? z[i] - step[i] : z[i];
      is_open &= ~is_last;
      if (!any_lane(is_open)) break;
      is_lost |= search(z, step, step_norm, is_open, norm, inner, context);
      is_open &= ~is_lost;
    }
    context.failed = failed_before | conclude(z, is_lost | is_open);
  }

 private:
  Bits is_small(const Vec* step, const Vec* z, double absolute) const {
    const Vec least = absolute + kRounding * norm_in_lanes(z, outputs);
    Bits all = ~Bits{};
    for (int i = 0; i < outputs; ++i) {
      all &= magnitude(step[i]) <= least + settings_.relative_step * magnitude(z[i]);
    }
    return all;
  }

  // Moves the open lanes, and leaves them linearised. Those that find no descent stay, and are
  // returned.
  Bits search(Vec* z, const Vec* step, Vec step_norm, Bits is_open, Vec& norm, Vec* inner,
              Context& context) const {
    const Vec before = norm;
    Vec share = broadcast(1);
    Bits is_lost{};
    for (int halvings = 0;; ++halvings) {
      for (int i = 0; i < outputs; ++i) inner[i] = is_open ? z[i] - share * step[i] : z[i];
      norm = residual_norm(inner, context);
      if (settings_.most_halvings == kNoLineSearch) break;
      Bits is_too_long = is_open & ~is_lost & ~(norm <= (1 - share / 2) * before);
      is_lost |= halvings == settings_.most_halvings
                     ? is_too_long
                     : is_too_long & (share * step_norm <= settings_.absolute_step);
      if (!any_lane(is_too_long &= ~is_lost)) break;
      share = is_too_long ? share / 2 : share;
    }
    for (int i = 0; i < outputs; ++i) z[i] = is_lost ? z[i] : inner[i];
    return is_lost;
  }
};

// The path of KINSOL with its default options: whole steps of a limited length, from a Jacobian
// that is renewed every ten of them, or when five have gained too little.
class Chord final : public Rootfinder {
 public:
  explicit Chord(const Root& root) : Rootfinder(root, length(root.linearised.row)) {}

  void run(Vec* frame, Context& context) const override {
    const int size = outputs, entries = length(linearised_.row);
    Vec *const z = frame + inputs, *const step = z + size, *const inner = inner_in(frame);
    Vec *const residual = inner + inputs, *const kept = inner + linearised_.routine->frame_size;
    const Bits failed_before = context.failed;
    std::copy_n(frame, inputs, inner);
    std::copy_n(frame, size, z);

    const double tolerance = settings_.residual_tolerance;
    const Vec longest = larger(kLongestStep * length_of(z), broadcast(1));
    Bits is_open = ~(residual_norm(inner, context) <= kGoodGuess * tolerance), is_lost{};
    Bits renews = ~Bits{}, age{}, long_steps{};
    Vec earlier = length_of(residual);
    for (int done = 0; done < settings_.most_iterations && any_lane(is_open); ++done) {
      if (!context.may_go_on(work_)) break;
      const Bits is_due = age >= kLifetime;
      renews |= is_due;
      age = renews ? Bits{} : age;
      for (int e = 0; e < entries; ++e) kept[e] = renews ? residual[size + e] : kept[e];
      find_step(residual, kept, matrix_in(frame), step);
      const Vec whole = length_of(step);
      Vec share = whole > longest ? longest / whole : broadcast(1), norm;
      for (int halvings = 0;; ++halvings) {
        for (int i = 0; i < size; ++i) inner[i] = is_open ? z[i] - share * step[i] : z[i];
        const Bits is_invalid = is_open & ~((norm = residual_norm(inner, context)) < INFINITY);
        if (!any_lane(is_invalid) || halvings == settings_.most_halvings) break;
        share = is_invalid ? share / 2 : share;
      }
      Bits stands = ~Bits{};
      for (int i = 0; i < size; ++i)
        stands &= magnitude(inner[i] - z[i]) <= settings_.relative_step * (1 + magnitude(inner[i]));
      std::copy_n(inner, size, z);
      long_steps = share * whole > 0.99 * longest ? long_steps + 1 : Bits{};
      is_open &= ~(norm <= tolerance) & ~(stands & renews);
      is_lost |= is_open & (~(norm < INFINITY) | (long_steps == kMostLongSteps));
      is_open &= ~is_lost;

      const Vec now = length_of(residual);
      const Vec wanted = kLeastGain * exponential(larger(now / tolerance - 1, Vec{}));
      const Bits is_checked = age == kLifetime / 2;
      const Bits lags = now > (wanted < kMostGain ? wanted : broadcast(kMostGain)) * earlier;
      earlier = (is_due | (is_checked & ~lags)) ? now : earlier;
      renews = stands | (is_checked & lags);
      age += 1;
    }
    context.failed = failed_before | conclude(z, is_lost | is_open);
  }

 private:
  static constexpr int kLifetime = 10, kMostLongSteps = 5;
  static constexpr double kLongestStep = 1000,
                          kGoodGuess = 0.01;  // of the guess, and of the tolerance
  static constexpr double kLeastGain = 1e-5, kMostGain = 0.9;

  Vec length_of(const Vec* entries) const {
    Vec sum{};
    for (int i = 0; i < outputs; ++i) sum += entries[i] * entries[i];
    return square_root(sum);
  }
};

}  // namespace

Routine* build(Arena& arena, const Root& root) {
  if (root.settings.keeps_jacobian) return &arena.make<Chord>(root);
  return &arena.make<Newton>(root);
}

}  // namespace pfm::evaluation
