// Finds the leaves: variables, such as slacks, that enter one row and are coupled with no other.
//
// Our KKT solver folds them into the damping of their rows, so they need not be in any stage.
#pragma once

#include "structure/stages.hpp"

namespace pfm::structure {

// For each variable, its one row if it is a leaf, and otherwise -1.
Ints rows_of_leaves(const Incidence& incidence, const Ints& kinds);
// Moves the chosen leaves into the stages of their rows.
Staging beside_their_rows(Staging staging, const Ints& row_of, const Ints& is_chosen);
// The same stages without their leaves, where they have many.
Stages fold_leaves(const Incidence& incidence, Stages stages);

}  // namespace pfm::structure
