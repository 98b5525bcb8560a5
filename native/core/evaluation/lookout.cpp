#include "evaluation/lookout.hpp"

#include <algorithm>

#include "evaluation/lane_operations.hpp"

namespace pfm::evaluation {
namespace {

// An exponent may change by so much between samples, while it is in a range where that matters.
constexpr double kExponentStride = 4, kExponentRange = 30;
constexpr double kDeepDip = 0.1;  // of the nearest sample's distance from zero
constexpr double kNoiseMargin = 4;
constexpr double kLeastDoubt = 0x1p-14, kMostDoubt = 0.5, kSecantDoubt = 0.1;  // of a distance

constexpr double gap_after(int sample) {
  return radau::kSampleTimes[sample + 1] - radau::kSampleTimes[sample];
}

// A switch lies at `level`, and at `level + 1`, if the kind has one there.
Vec level_of(int kind, Vec signal) {
  return kind == kStairs ? rounded_down(signal)
         : signal < 0    ? broadcast(-1)
         : signal >= 0   ? Vec{}
                         : signal;
}
double level_of(int kind, double signal) { return level_of(kind, broadcast(signal))[0]; }

template <typename Number>
auto differ(Number a, Number b) {
  return (a < b) | (a > b);  // NaN, as in a branch that is not taken, says nothing
}

Bits strides(Vec from, Vec to) {
  const auto clamped = [](Vec exponent) {
    const Vec range = broadcast(kExponentRange);
    return exponent > range ? range : exponent < -range ? -range : exponent;
  };
  return magnitude(clamped(to) - clamped(from)) > kExponentStride;
}

}  // namespace

void Lookout::take(int row, const Vec* signals, Bits lanes) {
  for (int i = 0; i < kinds_.size(); ++i) at(row, i) = lanes ? signals[i] : at(row, i);
}

void Lookout::predict(int lane, int signal, double slope, double curvature, Switch& ahead) const {
  at(kTrend, signal)[lane] = slope;
  const double value = at(kStart, signal)[lane];
  if (!switches(signal) || slope == 0) return;
  const double next = level_of(kinds_[signal], value) + (slope > 0);
  const double distance = (next - value) / slope;
  if (!(distance < ahead.distance) || (kinds_[signal] == kSwitch && next != 0)) return;
  const double bend = std::abs(curvature * distance / slope);
  ahead = {distance, distance * (bend < kMostDoubt ? std::max(bend, kLeastDoubt) : kMostDoubt),
           signal};
}

void Lookout::begin(int lane, double probed, Switch& ahead) {
  ahead = {};
  for (int i = 0; i < kinds_.size(); ++i)
    predict(lane, i, (at(kProbe, i)[lane] - at(kStart, i)[lane]) / probed, INFINITY, ahead);
}

void Lookout::advance(int lane, double length, Switch& ahead) {
  ahead = {};
  const double last = gap_after(kEnd - 1) * length, before = gap_after(kEnd - 2) * length;
  for (int i = 0; i < kinds_.size(); ++i) {
    const double end = at(kStart, i)[lane] = at(kEnd, i)[lane], middle = at(kEnd - 1, i)[lane];
    const double slope = (end - middle) / last;
    const double bend = (slope - (middle - at(kEnd - 2, i)[lane]) / before) / (last + before);
    predict(lane, i, slope + bend * last, 2 * bend, ahead);
  }
}

bool Lookout::has_switched_at_probe(int lane, int signal) const {
  return differ(level_of(kinds_[signal], at(kStart, signal)[lane]),
                level_of(kinds_[signal], at(kProbe, signal)[lane]));
}

// Between the samples, a parabola through each three of them stands for the signal.
Bits Lookout::blurred(int signal) const {
  const int kind = kinds_[signal];
  Bits found{};
  Vec slopes[kEnd];
  PFM_UNROLL for (int j = 0; j < kEnd; ++j) {
    const Vec from = at(j, signal), to = at(j + 1, signal);
    if (kind == kPace) found |= magnitude(to - from) > 1;
    if (kind == kExponent) found |= strides(from, to);
    slopes[j] = (to - from) * (1 / gap_after(j));
  }
  if (kind == kPace) return found;
  PFM_UNROLL for (int j = 1; j < kEnd; ++j) {
    const double left = gap_after(j - 1), right = gap_after(j);
    const Vec bend = (slopes[j] - slopes[j - 1]) * (1 / (left + right));
    const Vec slope = slopes[j - 1] + bend * left;
    Bits turns = slopes[j - 1] * slopes[j] < 0;
    if (j == 1) turns |= ((slope - 2 * left * bend) * slope < 0) & (at(kTrend, signal) * slope < 0);
    if (j == kEnd - 1) turns |= (slope + 2 * right * bend) * slope < 0;
    if (!any_lane(turns)) continue;
    const Vec tip = at(j, signal) - slope * slope / (4 * bend);
    Vec nearest = at(j, signal);
    for (const Vec other : {at(j - 1, signal), at(j + 1, signal)})
      nearest = (other - nearest) * bend < 0 ? other : nearest;
    found |= turns & (kind == kExponent ? strides(nearest, tip)
                      : kind == kStairs ? differ(rounded_down(nearest), rounded_down(tip))
                                        : tip * nearest < kDeepDip * nearest * nearest);
    // A flatter shape, such as a fourth power, may come much nearer to zero than the parabola.
    const Vec middle = magnitude(at(j, signal));
    if (kind != kStairs)
      found |= turns & (middle > (kind == kExponent ? kExponentStride : 0)) &
               (middle < kDeepDip * magnitude(at(j - 1, signal))) &
               (middle < kDeepDip * magnitude(at(j + 1, signal)));
  }
  return found;
}

Bits Lookout::suspicious() const {
  Bits found{};
  for (int i = 0; i < kinds_.size(); ++i) {
    found |= blurred(i);
    for (int j = 0; switches(i) && j < kEnd; ++j)
      found |= differ(level_of(kinds_[i], at(j, i)), level_of(kinds_[i], at(j + 1, i)));
  }
  return found;
}

// A solution may rest on a kink, and rounding then takes it from side to side.
bool Lookout::is_noise(int lane, int signal) const {
  const int kind = kinds_[signal];
  const double start = at(kStart, signal)[lane];
  const double middle = kind == kStairs ? std::round(start) : kind >= kExponent ? start : 0;
  const double noise = kNoiseMargin * std::abs(at(kProbe, signal)[lane] - start);
  for (int j = 0; j <= kEnd; ++j) {
    if (!(std::abs(at(j, signal)[lane] - middle) <= noise)) return false;
  }
  return true;
}

Switch Lookout::first_switch(int lane, double length, bool minds_noise, double& reach) const {
  Switch first;
  for (int i = 0; i < kinds_.size(); ++i) {
    if (!switches(i) || (minds_noise && is_noise(lane, i))) continue;
    for (int j = 0; j < kEnd; ++j) {
      const double from = at(j, i)[lane], to = at(j + 1, i)[lane];
      const double level = level_of(kinds_[i], from);
      if (!differ(level, level_of(kinds_[i], to))) continue;
      double share = (level + (to > from) - from) / (to - from);
      // A signal that has just switched, and comes back, first has to turn: here as a parabola.
      const double setting_out = j == 0 ? at(kTrend, i)[lane] * length * gap_after(0) : 0;
      if (setting_out * (to - from) < 0)
        share = std::max(share, setting_out / (setting_out - (to - from)));
      const double distance =
          length * (radau::kSampleTimes[j] + gap_after(j) * (share <= 1 ? share : 0.5));
      if (distance < first.distance) {
        first = {distance, kSecantDoubt * distance, i};
        reach = length * radau::kSampleTimes[j + 1];
      }
      break;
    }
  }
  return first;
}

bool Lookout::is_blurred(int lane) const {
  for (int i = 0; i < kinds_.size(); ++i) {
    if (blurred(i)[lane] && !is_noise(lane, i)) return true;
  }
  return false;
}

}  // namespace pfm::evaluation
