// What a solve reads of a layout; see layout.hpp.
#pragma once

#include "solve.h"
#include "support/span.hpp"

namespace pfm::structure {

struct LayoutView {
  pfm_stages stages;
  Span<int> jacobian_source, hessian_source;
  Span<int> variable_source, variable_owner, row_source, row_pivot;
};

}  // namespace pfm::structure
