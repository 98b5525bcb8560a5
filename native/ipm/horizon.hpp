// What a control loop knows of a problem's places.
#pragma once

#include "support/span.hpp"

namespace pfm::ipm {

struct Horizon {
  // A holder is the bound or the row that fixes that entry of the initial state.
  Span<int> states, holders, controls;
  // A shift gives each place of the first list what that of the second had.
  Span<int> moves_to, moves_from;

  // The scratch has room for the moves.
  void shift(double* values, double* multipliers, double* scratch) const {
    double* const both[] = {values, multipliers};
    for (double* const own : both) {
      for (int i = 0; i < moves_to.size(); ++i) scratch[i] = own[moves_from[i]];
      for (int i = 0; i < moves_to.size(); ++i) own[moves_to[i]] = scratch[i];
    }
  }
};

}  // namespace pfm::ipm
