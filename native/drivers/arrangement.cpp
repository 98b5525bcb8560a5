#include "drivers/arrangement.hpp"

#include "evaluation/checks.hpp"
#include "structure/detection.hpp"
#include "structure/leaves.hpp"

namespace pfm::drivers {

using evaluation::checked_indices;
using namespace structure;

Arrangement::Arrangement(std::shared_ptr<const nlp::Functions> given, const pfm_request& request)
    : functions(std::move(given)) {
  const int rows = functions->rows, variables = functions->variables;
  const Ints kinds = checked_indices(request.kinds, kFree, kInequality + 1);
  evaluation::require(length(kinds) == rows + variables);
  jacobian = functions->jacobian_for(kinds);
  const Incidence& whole = functions->incidence;
  const bool has_free_rows = jacobian->sparsity.size() < whole.size();
  const Incidence bounded = has_free_rows
                                ? whole.select([&](int e) { return kinds[whole.row[e]] != kFree; })
                                : Incidence{};
  const Incidence& incidence = has_free_rows ? bounded : whole;
  try {
    if (request.home.size == 0) {
      stages = find_stages(incidence, kinds, request.max_stage_size, request.folds_leaves);
    } else {
      evaluation::require(request.row_stage.size == rows && request.home.size == variables &&
                          request.initial_state.size == variables);
      stages.emplace(incidence, kinds,
                     Staging{checked_indices(request.row_stage, kSpread, INT32_MAX),
                             checked_indices(request.home, 0, INT32_MAX),
                             checked_indices(request.initial_state, 0, 2)});
      if (request.folds_leaves) stages = fold_leaves(incidence, std::move(*stages));
    }
    if (request.wants_layout) layout = lay_out(incidence, *stages);
  } catch (const Refusal& reason) {
    refusal = reason;
    if (!stages) stages.emplace(incidence, kinds, Staging::as_one(rows, variables));
  }
}

}  // namespace pfm::drivers
