// How an NLP is solved, given which of its places are equalities, and which have no bounds.
#pragma once

#include <optional>

#include "nlp/functions.hpp"
#include "structure/layout.hpp"

namespace pfm::drivers {

// Solves only read it, so threads share it.
struct Arrangement {
  Arrangement(std::shared_ptr<const nlp::Functions> given, const pfm_request& request);

  std::shared_ptr<const nlp::Functions> functions;
  std::shared_ptr<const nlp::Jacobian> jacobian;
  std::optional<structure::Stages> stages;  // one stage if none were found
  std::optional<structure::Layout> layout;  // without it, only the sparse KKT solver can run
  structure::Refusal refusal;               // why there is none, though it was wanted
};

}  // namespace pfm::drivers
