// Chooses the steps of one integration. Places and lengths are shares of the interval.
//
// Steps end on multiples of a power of two, so a small change of the arguments rarely changes them:
// the flow is then smooth, and the derivatives of its steps are exactly its own. No step holds a
// switch. Ever shorter ones close in on it, and the last sliver is hopped over along the slope.
#pragma once

#include "evaluation/lookout.hpp"

namespace pfm::evaluation {

class Course {
 public:
  Course() = default;
  // No step is longer than `longest`, and the first is no longer than `first`.
  Course(double first, double longest, int most_steps);

  bool is_open() const { return done_ < 1 && !is_lost(); }
  bool is_lost() const;
  double done() const { return done_; }
  bool is_closing_in() const { return done_ < beyond_; }
  bool wants_to_hop() const;
  // Of the next step.
  double length() const { return end() - done_; }

  // Each of these follows a trial of that step. Errors are in tolerances.
  void accept(double error);
  void refuse(double error);
  void close_in(const Switch& found, double reach);
  // Returns false if it has been asked too often, as by a signal that is all noise.
  bool look_closer();

  void hop(double length);
  // Whether the last step was too short to tell the slope for the next.
  bool needs_new_slope() const;

  Switch ahead;

 private:
  double end() const;
  double sliver() const;
  void shorten(double divisor);

  double done_ = 0, share_ = 1, longest_ = 1, last_length_ = 1;
  double beyond_ = 0;  // a switch was seen before this
  int steps_left_ = 0, looks_left_ = 0, approaches_ = 0;
};

}  // namespace pfm::evaluation
