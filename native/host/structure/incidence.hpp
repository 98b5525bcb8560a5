// The sparsity of an NLP, as far as its stages depend on it.
#pragma once

#include <memory>
#include <string>

#include "heap/lists.hpp"

namespace pfm::structure {

// Of a place, which is a row, or a variable counted after the rows.
enum Kind { kFree, kEquality, kInequality };

// What the Hessian has: its pairs, sorted and with low < high, and which variables have a diagonal.
struct Couplings {
  int size() const { return length(low); }
  Ints low, high, has_diagonal;
};

// The constraint Jacobian's distinct entries, sorted by row and column.
struct Incidence {
  int size() const { return length(row); }

  template <typename Wanted>
  Incidence select(Wanted is_wanted) const {
    Incidence chosen{rows, variables, {}, {}, {}, {}, couplings};
    for (int e = 0; e < size(); ++e) {
      if (!is_wanted(e)) continue;
      chosen.row.push_back(row[e]);
      chosen.col.push_back(col[e]);
      chosen.coefficient.push_back(coefficient[e]);
      chosen.steady_part.push_back(steady_part[e]);
    }
    return chosen;
  }

  int rows = 0, variables = 0;
  Ints row, col;
  Reals coefficient;  // the entry if it is constant, and otherwise 0
  Reals steady_part;  // the sum of its constant terms
  std::shared_ptr<const Couplings> couplings;
};

// Thrown if there are no stages small enough for a Riccati recursion.
struct Refusal {
  std::string reason, advice;
};

}  // namespace pfm::structure
