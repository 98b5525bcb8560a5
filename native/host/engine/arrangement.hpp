// How an NLP is solved, given which of its places are equalities, and which have no bounds.
#pragma once

#include <optional>

#include "model/functions.hpp"
#include "structure/layout.hpp"

namespace pfm::engine {

struct Wishes {
  std::optional<structure::Staging> staging;  // or else the stages are found
  int max_stage_size;
  bool folds_leaves, wants_layout;
};

// Solves only read it, so threads share it.
struct Arrangement {
  Arrangement(const nlp::Functions& functions, const Ints& kinds, const Wishes& wishes, int number);

  const int serial;
  std::shared_ptr<const nlp::Jacobian> jacobian;
  std::optional<structure::Stages> stages;  // one stage if none were found
  std::optional<structure::Layout> layout;  // without it, only the sparse KKT solver can run
  structure::Refusal refusal;               // why there is none, though it was wanted
};

}  // namespace pfm::engine
