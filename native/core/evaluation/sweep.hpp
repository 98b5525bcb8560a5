// One pass through the parts of a model that read parameters, for derivatives by those.
//
// With z = (variables, weights, parameters) and L the weighted sum of the rows and the objective,
// it gives L's gradient by the parameters and, at second order, L's Hessian times a direction in z.
// That product is whole by the parameters. By the rest of z it is whole only if nothing but the
// parameters moves.
//
// The start of memory, where z and all that is derived from the parameters lie, has a mirror for
// each of the gradient, the direction and the product.
#pragma once

#include "support/span.hpp"

namespace pfm::evaluation {

struct Sweep {
  // memory[target] += weight * memory[source]
  struct Term {
    int target, source;
    double weight;
  };
  // The target is further on by memory[place], which says what entry of a table was read.
  struct TableTerm : Term {
    int place;
  };
  struct Run {
    int first, count;
  };
  struct Step {
    int kernel = -1;  // runs first, if there is one
    Span<Term> terms;
    Span<TableTerm> table_terms;
  };

  int mirrored = 0;
  Span<Run> cleared;
  Span<Step> steps;
};

}  // namespace pfm::evaluation
