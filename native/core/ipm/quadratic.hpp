// The quadratic problem around one point, and a few interior-point steps on it.
//
// Each bound has a gap and a multiplier z of its own, both positive, which the variables need not
// match at first. A Newton step then depends on those pairs alone. They start from the plan, near
// the central path for the mu that was last reached, and one step is enough while the active set
// stays. If the bounds cut that step short, the pairs start again at a mu that suits its overshoot,
// and Mehrotra's predictor-corrector steps follow.
#pragma once

#include "ipm/options.hpp"

namespace pfm::ipm {

class Quadratic {
 public:
  Quadratic(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options);

  // What one preparation hands to the next.
  struct Course {
    double mu = 0, delta_w = 0;
  };
  Course course() const { return {mu_, delta_w_}; }
  void follow(Course course) { mu_ = course.mu, delta_w_ = course.delta_w; }

  // Around x, with the request's multipliers. The rows in `held` count as satisfied. These return
  // false if the monitor has an ending.
  bool linearise(Span<int> held);
  bool improve(int most_steps);
  int steps() const { return steps_; }

  // The longest share of a change in the variables and the rows' multipliers that keeps to the
  // bounds. They must come from the last factorisation.
  double room_for(kkt::Vector change);
  // The share of the iterate's step over which the linearisation holds. It moves the model.
  double trusted_share();
  // Writes the variables and the multipliers in the user's units: the trusted share of the step,
  // and a share of the change that was last measured.
  void publish(kkt::Vector change, double share, double trust, double* values,
               double* multipliers) const;

  Buffer<double> x;   // the point, which the caller sets
  Buffer<double> dx;  // the iterate, from there

 private:
  // One entry a bound. The sign is 1 at an upper one, and `slack` is the gap at the point.
  struct Pairs {
    Buffer<int> place;
    Buffer<double> sign, slack, gap, inverse_gap, z, stiffness, aim, pull, gap_step, z_step;
    int count = 0, of_rows = 0;  // those of the rows come first
  };

  void add_pairs(int place, nlp::Interval bounds, double value, double multiplier, double unit);
  void centre(double mu, double curvature);
  bool factor();
  void set_right_side();
  double read_step();
  void read_changes(const double* x, const double* y, const double* force);
  double longest_step() const;
  void take_step(double size);
  double curvature_along(const double* step);
  void start_again();
  void correct(double size);

  nlp::Model& model_;
  kkt::System& system_;
  nlp::Monitor& monitor_;
  const Options& options_;
  const int variables_, rows_;
  Pairs pairs_;
  // By place: the bounds' multiplier is force + stiffness * the change from the point.
  Buffer<double> stiffness_, force_;
  Buffer<double> y_, equalities_, diagonal_, damping_, gradient_, residual_, step_x_, step_y_;
  double mu_ = 0, delta_w_ = 0, delta_c_ = 0;
  int steps_ = 0;
};

}  // namespace pfm::ipm
