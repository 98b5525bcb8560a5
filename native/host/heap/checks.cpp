#include "support/checks.hpp"

#include <stdexcept>

namespace pfm {

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

}  // namespace pfm
