// Watches a DAE's signals along a step, for what could hide between the points that it samples.
//
// An error estimate knows only the samples, and a pulse may leave no trace in them. But it is made
// from a signal that does: the two sides of a comparison, or the argument of an exponential.
#pragma once

#include <cmath>

#include "evaluation/operations.hpp"
#include "evaluation/radau.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {

// Where a signal switches, as a share of the interval ahead.
struct Switch {
  double distance = INFINITY;
  double doubt = 0;  // it is hardly nearer by more than this
  int signal = -1;
};

class Lookout {
 public:
  // Rows of samples: those of a step, and then these.
  enum Row { kStart = 0, kEnd = radau::kSamples - 1, kProbe, kTrend, kRows };

  static std::size_t work_size(const FlowSteps& steps) { return kRows * steps.signal_kinds.size(); }
  Lookout(const FlowSteps& steps, Vec* work) : kinds_(steps.signal_kinds), samples_(work) {}

  bool is_idle() const { return kinds_.empty(); }
  void take(int row, const Vec* signals, Bits lanes);

  // After kStart, and kProbe so far ahead of it, are taken.
  void begin(int lane, double probed, Switch& ahead);
  // The step is accepted, so its end becomes the start.
  void advance(int lane, double length, Switch& ahead);
  void forget_start(int lane, int signal) { at(kStart, signal)[lane] = NAN; }
  bool has_switched_at_probe(int lane, int signal) const;

  // The lanes in which the step needs a closer look.
  Bits suspicious() const;
  // These pass over a signal that stays as near its switch as kProbe is to kStart.
  // `reach` is the distance of the first sample beyond the switch.
  Switch first_switch(int lane, double length, bool minds_noise, double& reach) const;
  bool is_blurred(int lane) const;

 private:
  Vec& at(int row, int signal) const { return samples_[row * kinds_.size() + signal]; }
  bool switches(int signal) const { return kinds_[signal] <= kStairs; }
  Bits blurred(int signal) const;
  bool is_noise(int lane, int signal) const;
  void predict(int lane, int signal, double slope, double curvature, Switch& ahead) const;

  const Span<int> kinds_;
  Vec* const samples_;
};

}  // namespace pfm::evaluation
