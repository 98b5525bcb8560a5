// Finds each row's and each variable's counterpart one time step later.
//
// Stages are chosen for speed, so one may hold parts of two time steps. Their order only suggests
// pairs of rows. Two rows that match pair their variables in order, and those pair their other
// rows.
#pragma once

#include "structure/stages.hpp"

namespace pfm::structure {

// Pairs of places: for a warm start, each takes its value from its like in the next step.
struct Moves {
  Ints to, from;
};

struct TimeSteps {
  // For each place, or -1 where the equations show none. A variable of all steps is its own.
  Ints successor;
  Moves moves;  // those, and for the other places what the stages suggest
};

TimeSteps find_time_steps(const Incidence& incidence, const Stages& stages);

}  // namespace pfm::structure
