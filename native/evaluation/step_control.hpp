// Integrates over one interval with error control, with other steps in each lane.
//
// A step is tried whole and in two halves. Their difference estimates the error, and the halves are
// kept. Steps are the interval over a power of two, so a small change of the arguments rarely
// changes them: the flow is then smooth, and the derivatives of its steps are exactly its own.
//
// At rest any step is accurate, but its derivatives are not. So a direction in x is carried along,
// and its error counts too.
#pragma once

#include "evaluation/operations.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {

class StepControl {
 public:
  explicit StepControl(const FlowSteps& steps);

  // Of a step's start in the history: t, h, x and z.
  int record_size() const { return 2 + states_ + algebraic_; }
  std::size_t history_size() const { return std::size_t{2} * settings_.most_steps * record_size(); }
  std::size_t work_size() const { return 3 * point_size() + trial_->frame_size; }

  // Leaves (x, z, q) at the start of `work`, and each lane's steps in `history` unless that is
  // null. Returns their number in each lane, or -1 where the integration failed.
  Bits integrate(const Vec* arguments, Vec* work, Vec* history, Context& context) const;

 private:
  int results() const { return states_ + algebraic_ + quadratures_; }
  int point_size() const { return results() + states_; }  // with the direction
  void step(Vec time, Vec size, const Vec* from, Vec* to, Vec* inner, Context& context) const;
  Vec error(const Vec* from, const Vec* whole, const Vec* halves, Vec share) const;
  void record(Vec* to, int lane, double time, double size, const Vec* from) const;

  const int states_, algebraic_, parameters_, quadratures_;
  const FlowSettings settings_;
  const RoutinePointer trial_;
};

}  // namespace pfm::evaluation
