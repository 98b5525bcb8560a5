// Writes a staged NLP in the recursion's form: x+ = F(u, x), stage equalities and inequalities.
//
// A stage variable is a variable, or a running sum, in one stage. A stage row is a constraint, or
// the dynamics of one stage variable. docs/building.md shows these index spaces on an example.
#pragma once

#include "kkt/layout_view.hpp"
#include "structure/stages.hpp"

namespace pfm::structure {

// Entries sorted by stage, row and column, in the stage's own numbers.
struct StageEntries {
  Ints start, row, col;
  Ints source;  // the NLP's entry, or -1 for a 1
};

// Each array holds -1 where there is nothing to point to.
struct Layout {
  pfm_stages stages() const;
  LayoutView for_solves() const {
    return {stages(),       jacobian.source, hessian.source, variable_source,
            variable_owner, row_source,      row_pivot};
  }

  Ints sizes;  // as in pfm_stages
  StageEntries jacobian, hessian;
  Ints variable_source;  // for each stage variable, the NLP's
  Ints variable_owner;   // for each of the NLP's, the stage variable that is read
  Ints row_source;       // for each stage row, its place; the others only carry
  Ints row_pivot;        // for each stage row, the NLP's Jacobian entry of its next state
  // For reports: where each stage's equalities and controls went, from the order that they had.
  Ints equality_position, control_position;
};

// Throws a Refusal if a stage is beyond the recursion's limits.
Layout lay_out(const Incidence& incidence, const Stages& stages);

}  // namespace pfm::structure
