// What a solve reads of an NLP's functions: their sparsity, and where in memory to find each
// number.
#pragma once

#include "evaluation/executable.hpp"
#include "evaluation/linear_map.hpp"
#include "nlp/quasi_newton.hpp"
#include "nlp/sparsity.hpp"
#include "solve.h"

namespace pfm::nlp {

// Of the rows that have bounds.
struct Jacobian {
  Sparsity sparsity;
  evaluation::LinearMap map;
};

// The last `lifted` variables are states along a chain of calls, and the last `lifted` rows define
// them, in the same order. They exist for the linear algebra alone: the model computes their values
// and multipliers from the rest, so the iterates are those of the NLP without them.
struct Tables {
  int parameters_at() const { return variables + rows + 1; }

  double* make_memory(Arena& arena) const {
    double* const memory = Buffer<double>(arena, memory_size + evaluation::LinearMap::kTile);
    for (int i = 0; i < stored_places.size(); ++i) memory[stored_places[i]] = stored_values[i];
    memory[memory_size - 1] = 1;  // constant terms read it
    return memory;
  }

  int variables = 0, rows = 0, parameters = 0, lifted = 0, memory_size = 0;
  Span<int> stored_places;
  Span<double> stored_values;
  evaluation::Executable kernels;
  pfm_sweep sweep{};
  QuasiNewtonBlocks quasi_newton;  // without blocks, the Hessian is exact
  Sparsity hessian_sparsity;       // above the diagonal
  evaluation::LinearMap row_map, objective_map, gradient_map, lifted_map;
  evaluation::LinearMap hessian_map;  // the whole diagonal, then the entries
};

// What one solver works on.
struct Instance {
  const Tables& tables;
  const Jacobian& jacobian;
  double* memory;
  double sense = 1;      // -1 to maximise
  Span<int> is_slack{};  // for each variable, or empty
};

}  // namespace pfm::nlp
