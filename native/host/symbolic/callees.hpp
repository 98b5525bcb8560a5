// The kinds of callee that a model is made of. pyfatrop_mu.h says what each takes and gives.
#pragma once

#include "symbolic/library.hpp"

namespace pfm::symbolic {

const Callee& define_graph(Library& library, const pfm_graph& given);
const Callee& define_table(Library& library, const pfm_table& given);
const Callee& define_lookup(Library& library, int entries, int indices);
const Callee& define_search(Library& library, int entries, bool is_even);
const Callee& define_product(Library& library, int rows, int inner, int cols);
const Callee& define_solve(Library& library, int size, Ints row, Ints col, int right_sides);
const Callee& define_root(Library& library, const Callee& residual,
                          evaluation::NewtonSettings settings);
const Callee& define_flow(Library& library, const pfm_flow& given);
const Callee& define_foreign(Library& library, int inputs, int outputs);

// In a block's graph: (parametric entries) -> where in memory they are, lanes() apart.
class Array final : public Callee {
 public:
  explicit Array(int entries) : Callee(entries, 1) {}
};

}  // namespace pfm::symbolic
