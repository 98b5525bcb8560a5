// What a control loop knows of a problem's places.
#pragma once

#include "support/span.hpp"

namespace pfm::ipm {

struct Horizon {
  // A holder is the bound or the row that fixes that entry of the initial state.
  Span<int> states, holders, controls;
  // A shift gives each place of the first list what that of the second had.
  Span<int> moves_to, moves_from;
};

// The scratch has room for the moves.
template <typename Index>
void shift(double* entries, const Index* to, const Index* from, Index moves, double* scratch) {
  for (Index i = 0; i < moves; ++i) scratch[i] = entries[from[i]];
  for (Index i = 0; i < moves; ++i) entries[to[i]] = scratch[i];
}

}  // namespace pfm::ipm
