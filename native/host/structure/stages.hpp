// An assignment of rows and variables to stages, and what it makes the stages carry.
//
// Every assignment is valid. A variable that is needed in several stages enters the first of them
// as a control and is carried on as a state; a row that is spread over stages is carried as a
// running sum. The assignment only decides how large the stages are.
#pragma once

#include "structure/incidence.hpp"

namespace pfm::structure {

constexpr int kSpread = -1;  // the stage of a row that is summed along the horizon

struct Staging {
  static Staging as_one(int rows, int variables) {
    return {Ints(rows), Ints(variables), Ints(variables)};
  }
  Ints row_stage;
  Ints home;           // for each variable, a stage in which it must be present
  Ints initial_state;  // whether it is a state of stage 0, and not one of its controls
};

// A staging with all that follows from it. The incidence must have no free rows.
struct Stages {
  Stages(const Incidence& incidence, Ints kinds, Staging staging, Ints is_leaf = {});

  int rows() const { return length(staging.row_stage); }
  int variables() const { return length(staging.home); }
  Ints sizes() const;  // the number of variables in each stage
  Ints controls() const;
  // Of one stage, which does not carry it on.
  bool is_plain_control(int j) const {
    return first[j] == last[j] && !enters_as_state[j] && !is_leaf[j];
  }

  Ints kinds;  // of each place, as the recursion sees it
  Staging staging;
  Ints is_leaf;  // a leaf is in no stage
  int count;
  Ints dynamics_rows, next_states;        // each such row defines its state
  Ints first, last;                       // the stages in which each variable is present
  Ints spread_rows, sum_first, sum_last;  // and each running sum
  Ints stage_of;                          // each place
  Ints enters_as_state;
};

}  // namespace pfm::structure
