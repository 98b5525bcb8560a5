#pragma once

#include "solve.h"

namespace pfm::sensitivity {

// In the user's units. The parameters are in memory.
struct Solution {
  const double *lower, *upper;
  double *values, *multipliers;
  double mu;
};

struct Finding {
  int flaw = PFM_REGULAR, place = -1;
};

}  // namespace pfm::sensitivity
