// From blocks of functions to the kernels and terms of a sparse NLP.
#pragma once

#include "symbolic/parameters.hpp"

namespace pfm::symbolic {

// Applies a function in many places. Each array has a row a use; see pfm_builder_add_block.
struct Block {
  const Callee* function;
  int uses;
  Rows<int> variables, parameters, rows;
};

struct Formulation {
  std::unique_ptr<Assembly> assembly;
  int lifted;
  Parametric parametric;  // if it was asked for
};

// Lifting needs one block with one use. Throws TooLarge or NoHessian.
Formulation formulate(Library& library, const std::vector<Block>& blocks, int variables, int rows,
                      int parameters, Hessian model, bool may_lift, bool is_vectorised,
                      bool will_sweep);

}  // namespace pfm::symbolic
