#include "engine/arrangement.hpp"

#include "structure/detection.hpp"
#include "structure/leaves.hpp"

namespace pfm::engine {

using namespace structure;

Arrangement::Arrangement(const nlp::Functions& functions, const Ints& kinds, const Wishes& wishes,
                         int number)
    : serial(number), jacobian(functions.jacobian_for(kinds)) {
  const Incidence& whole = functions.incidence;
  const bool has_free_rows = jacobian->sparsity.size() < whole.size();
  const Incidence bounded = has_free_rows
                                ? whole.select([&](int e) { return kinds[whole.row[e]] != kFree; })
                                : Incidence{};
  const Incidence& incidence = has_free_rows ? bounded : whole;
  try {
    if (wishes.staging) {
      stages.emplace(incidence, kinds, *wishes.staging);
      if (wishes.folds_leaves) stages = fold_leaves(incidence, std::move(*stages));
    } else {
      stages = find_stages(incidence, kinds, wishes.max_stage_size, wishes.folds_leaves);
    }
    if (wishes.wants_layout) layout = lay_out(incidence, *stages);
  } catch (const Refusal& reason) {
    refusal = reason;
    if (!stages)
      stages.emplace(incidence, kinds, Staging::as_one(functions.rows, functions.variables));
  }
}

}  // namespace pfm::engine
