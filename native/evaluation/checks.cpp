#include "evaluation/checks.hpp"

#include <stdexcept>

namespace pfm::evaluation {

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the model's description is inconsistent");
}

std::vector<int> checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit) {
  std::vector<int> copy(indices.data, indices.data + indices.size);
  for (const int index : copy) require(index >= lowest && index < limit);
  return copy;
}

}  // namespace pfm::evaluation
