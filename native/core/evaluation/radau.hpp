// The Radau IIA method of three stages and order 5, and its collocation polynomial.
#pragma once

namespace pfm::evaluation::radau {

constexpr int kStages = 3;
constexpr double kRoot6 = 2.449489742783178098;
constexpr double kTimes[kStages] = {(4 - kRoot6) / 10, (4 + kRoot6) / 10, 1};
constexpr double kWeights[kStages][kStages] = {
    {(88 - 7 * kRoot6) / 360, (296 - 169 * kRoot6) / 1800, (-2 + 3 * kRoot6) / 225},
    {(296 + 169 * kRoot6) / 1800, (88 + 7 * kRoot6) / 360, (-2 - 3 * kRoot6) / 225},
    {(16 - kRoot6) / 36, (16 + kRoot6) / 36, 1.0 / 9}};

// Of the stages' changes since the start of the step.
struct Combination {
  double of[kStages];
};

// The polynomial's change, or its slope, at a share of the step.
constexpr Combination polynomial_at(double share, bool gives_slope) {
  Combination made{};
  for (int i = 0; i < kStages; ++i) {
    const double first = kTimes[(i + 1) % kStages], second = kTimes[(i + 2) % kStages];
    const double a = share - first, b = share - second;
    made.of[i] = (gives_slope ? a * b + share * (a + b) : share * a * b) /
                 (kTimes[i] * (kTimes[i] - first) * (kTimes[i] - second));
  }
  return made;
}

// A step in two halves has so many points: its start, and the stages of each half.
constexpr int kSamples = 1 + 2 * kStages;
constexpr double kSampleTimes[kSamples] = {
    0, kTimes[0] / 2, kTimes[1] / 2, 0.5, (1 + kTimes[0]) / 2, (1 + kTimes[1]) / 2, 1};

}  // namespace pfm::evaluation::radau
