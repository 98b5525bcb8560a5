// Finds the stages of an NLP whose variables and rows come in any order.
#pragma once

#include "structure/stages.hpp"

namespace pfm::structure {

// The incidence must have no free rows. Throws a Refusal if some stage would be too large.
Stages find_stages(const Incidence& incidence, const Ints& kinds, int max_stage_size,
                   bool folds_leaves);

// Throws where the Hessian alone shows that there are no such stages.
void refuse_dense_hessian(const Incidence& incidence, int max_stage_size);
// Names what reaches furthest in the user's own order of the variables.
Refusal no_stages(const Incidence& incidence, int max_stage_size);

}  // namespace pfm::structure
