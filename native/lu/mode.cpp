#include "lu/mode.hpp"

namespace pfm::lu {

Mode cheapest_mode(int rows, int cols, int, ZeroBlock block) {
  const bool has_block = block.rows > 0 && block.cols > 0 && rows > 0 && cols > 0;
  return has_block ? Mode::kStructured : Mode::kDense;
}

}  // namespace pfm::lu
