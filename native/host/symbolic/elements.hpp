// Cuts the nonlinear terms of an expression into elements, which share no intermediate results.
#pragma once

#include "symbolic/sums.hpp"

namespace pfm::symbolic {

// The numbers of each element's terms, in ascending order.
Lists group_into_elements(const Expression& expression, const std::vector<Term>& terms);

}  // namespace pfm::symbolic
