// The C interface: linear algebra on its own.
#include "api/objects.hpp"
#include "bridge/lq.hpp"

using pfm::api::guarded;

struct pfm_lq {
  std::unique_ptr<pfm::drivers::LqDriver> driver;
  int most_reuse = pfm::drivers::LqDriver::kNothing;
};

namespace {

void require(bool holds, const char* what) {
  if (!holds) throw std::runtime_error(what);
}

int factor_matrix(double* entries, int rows, int cols, pfm::lu::ZeroBlock block, pfm::lu::Mode mode,
                  double tolerance, int* row_swaps, int* col_swaps) {
  if (rows == 0 || cols == 0) return 0;
  fatrop::MatRealAllocated transposed(cols, rows);
  fatrop::PermutationMatrix left(cols), right(cols);
  const pfm::bridge::PanelMatrix matrix{rows, cols, cols, &transposed.mat(), left, right};
  for (int e = 0; e < rows * cols; ++e) matrix(e / cols, e % cols) = entries[e];
  pfm::lu::Statistics statistics;
  const int rank =
      pfm::bridge::PanelLu(rows, cols).factor(matrix, mode, block, tolerance, 0, statistics, false);
  for (int e = 0; e < rows * cols; ++e) entries[e] = matrix(e / cols, e % cols);
  for (int i = 0; i < rank; ++i) {
    row_swaps[i] = left[i];
    col_swaps[i] = right[i];
  }
  return rank;
}

}  // namespace

pfm_lq* pfm_lq_create(const pfm_stages* stages, const pfm_method* method) {
  pfm_lq* lq = nullptr;
  guarded([&] {
    lq = new pfm_lq{method->uses_fatrop
                        ? std::make_unique<pfm::bridge::FatropLqDriver>(*stages, *method)
                        : pfm::drivers::make_own_lq_driver(*stages, *method)};
  });
  return lq;
}

void pfm_lq_destroy(pfm_lq* lq) { delete lq; }

int pfm_lq_solve(pfm_lq* lq, pfm_lq_system* system) {
  using Driver = pfm::drivers::LqDriver;
  return guarded([&] {
    require(system->reuse <= lq->most_reuse, "there is nothing to reuse yet");
    require(system->equality_damping || !system->dynamics_damping,
            "damped dynamics need damped equalities");
    lq->most_reuse = Driver::kNothing;
    lq->driver->solve(*system);
    lq->most_reuse = system->verdict == 0 ? Driver::kFactorisation : Driver::kJacobian;
  });
}

int pfm_lu(double* matrix, int32_t rows, int32_t cols, int32_t zero_rows, int32_t zero_cols,
           int32_t mode, double tolerance, int32_t* row_swaps, int32_t* col_swaps, int32_t* rank) {
  return guarded([&] {
    *rank = factor_matrix(matrix, rows, cols, {zero_rows, zero_cols},
                          static_cast<pfm::lu::Mode>(mode), tolerance, row_swaps, col_swaps);
  });
}
