// Integrates over one interval with error control, with other steps in each lane.
//
// A step is tried whole and in two halves. Their difference estimates the error, and the halves are
// kept. Neither samples the step's start, so their slopes there are held against the true one.
//
// At rest any step is accurate, but its derivatives are not. So a direction in x is carried along,
// and its error counts too.
#pragma once

#include "evaluation/course.hpp"

namespace pfm::evaluation {

class StepControl {
 public:
  // Of a step in the history: t, h, and (x, z) at its start, middle and end.
  static int record_size(const FlowSteps& steps) { return 2 + 3 * steps.carried(); }
  static std::size_t work_size(const FlowSteps& steps);

  StepControl(const FlowSteps& steps, const Vec* arguments, Vec* work, Context& context);

  // Leaves (x, z, q) at the start of `work`, and each lane's steps in `history` unless that is
  // null. Returns their number in each lane, or -1 where the integration failed.
  Bits integrate(Vec* history);

 private:
  enum Part { kWhole, kFirstHalf, kSecondHalf, kParts };

  template <typename Read>
  auto of_courses(Read read) const;
  template <typename Test>
  Bits lanes_where(Test test) const;
  Vec time_at(Vec place) const { return fused(place, span_, start_); }
  Vec tolerance(Vec size) const;
  const Vec* evaluate(RoutinePointer routine, Vec time, const Vec* point);
  const Vec* along_slope(Vec length);

  void begin();
  void find_slope(Bits lanes);
  void hop(Bits lanes);

  // A part has (x, z, q) at each stage, and then the direction at its end.
  Vec* stage(int part, int number) const { return parts_ + part * part_size_ + number * results_; }
  Vec combined(const radau::Combination& weights, int part, int entry) const;
  void solve_part(int part, Vec time, Vec size);
  Vec try_step(Bits is_open, Vec length);
  Vec error(Vec length);
  Bits look_out(Bits lanes, Vec length);
  void keep(Bits lanes, Vec length);
  void record(Vec* to, int lane, double length) const;

  const FlowSteps& steps_;
  Context& context_;
  const Vec start_, span_;
  const int states_, carried_, results_, part_size_;
  // Slopes are by the share of the interval. A defect is what a step's polynomial misses of one.
  Vec *const point_, *const direction_, *const slope_, *const defect_, *const new_defect_;
  Vec *const moved_, *const parts_, *const inner_;
  Lookout lookout_;
  Course courses_[kLanes];
  Bits has_slope_{}, has_stumbled_{};
};

}  // namespace pfm::evaluation
