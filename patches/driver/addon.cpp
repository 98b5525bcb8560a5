// What the core finds in this library.
#include "driver/driver.hpp"
#include "driver/lq.hpp"

namespace pfm::patch {
namespace {

// The symbols are renamed, so this silences only our own copy of Fatrop.
const bool silenced = (fatrop::PrintLevelManager::set_print_level(fatrop::PrintLevel::None), true);

int factor_matrix(double* entries, int rows, int cols, double tolerance, int* row_swaps,
                  int* col_swaps) {
  fatrop::MatRealAllocated transposed(cols, rows);
  fatrop::PermutationMatrix left(cols), right(cols);
  const PanelMatrix matrix{rows, cols, cols, &transposed.mat(), left, right};
  for (int e = 0; e < rows * cols; ++e) matrix(e / cols, e % cols) = entries[e];
  const int rank = standard_lu(matrix, tolerance);
  for (int e = 0; e < rows * cols; ++e) entries[e] = matrix(e / cols, e % cols);
  for (int i = 0; i < rank; ++i) row_swaps[i] = left[i], col_swaps[i] = right[i];
  return rank;
}

}  // namespace

extern "C" const engine::FatropAddon pfm_addon{
    [](const nlp::Instance& instance, const structure::LayoutView& layout, const pfm_method& method,
       control::Surroundings around,
       const engine::GivenOptions& given) -> std::shared_ptr<control::Driver> {
      return std::make_shared<FatropDriver>(instance, layout, method, around, given);
    },
    [](const pfm_stages& stages, const pfm_method& method) -> std::unique_ptr<engine::LqDriver> {
      return std::make_unique<FatropLqDriver>(stages, method);
    },
    factor_matrix};

}  // namespace pfm::patch
