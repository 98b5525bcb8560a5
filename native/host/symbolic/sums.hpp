// An expression's outputs as sums of terms.
//
// Derivatives are taken term by term, with the constant factors multiplied out. Values are not, as
// t / h - t0 / h has lost the digits that (t - t0) / h keeps: the terms are put together again by
// the operations that the user wrote. Only a long sum is added up in another order, from short
// pieces.
#pragma once

#include "symbolic/expression.hpp"

namespace pfm::symbolic {

struct Term {
  int output, node;
  double weight;
};

// Operations in prefix order. `input` takes the next operand, and so do `mul` and `div`, which
// apply that number to what follows.
using Formula = std::vector<Operation>;

struct FormulaUses {
  Ints outputs, operands;
  Reals weights;
};

// An output's derivative is that of its linear and nonlinear terms. Its value is the sum of its
// plain terms and of its formulas. The rows of lifted variables have no value.
struct Sums {
  std::vector<Term> linear, nonlinear, plain;
  std::vector<Term> parametric;  // those that only a derivative by the parameters sees
  std::map<Formula, FormulaUses> formulas;
};

Sums split_into_sums(Expression& expression);

}  // namespace pfm::symbolic
