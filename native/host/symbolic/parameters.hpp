// Derivatives by the parameters, from the same elements as those by the variables.
//
// What depends on the parameters alone is computed once a solve, in layers, and the elements read
// the results. A sweep carries a direction up through the layers, differentiates the elements, and
// carries their adjoints back down. Its cost does not depend on the number of parameters.
#pragma once

#include "symbolic/assembly.hpp"

namespace pfm::symbolic {

// The parts of a model that read parameters.
struct Parametric {
  struct Part {
    Shape shape;
    Instances uses;
    Ints starts{};  // of a layer's outputs in memory, which are lanes() apart
  };
  std::vector<Part> layers, elements;
  evaluation::Terms terms;  // rows that are linear in something parametric
  int memory_size = 0;      // up to the end of the layers
};

pfm_sweep add_sweep(Library& library, Assembly& assembly, const Parametric& parts,
                    bool has_product);

}  // namespace pfm::symbolic
