// BLASFEO has no kernel for dtrsm_rlnn and falls back to its reference code, which takes a tenth of
// a solve. This takes its place, in every LU mode alike.
#include "replaced/panel_lu.hpp"
#include "support/strip.hpp"

namespace {

using pfm::kLanes, pfm::patch::kPanel;

constexpr int kPanelsAtOnce = 4;

// X <- X A^-1 on whole panels of X, from the last column to the first.
template <int kPanels>
void solve_panels(int n, blasfeo_dmat* A, int ai, int aj, double* x, int panel_stride) {
  for (int j = n - 1; j >= 0; --j) {
    pfm::Strip<kPanel / kLanes> sum[kPanels];
    PFM_UNROLL for (int p = 0; p < kPanels; ++p) sum[p].read(x + p * panel_stride + j * kPanel);
    for (int k = n - 1; k > j; --k) {
      const double factor = BLASFEO_DMATEL(A, ai + k, aj + j);
      PFM_UNROLL for (int p = 0; p < kPanels; ++p) sum[p].subtract(
          factor, x + p * panel_stride + k * kPanel);
    }
    const double inverse = 1 / BLASFEO_DMATEL(A, ai + j, aj + j);
    PFM_UNROLL for (int p = 0; p < kPanels; ++p) {
      sum[p].scale(inverse);
      sum[p].write(x + p * panel_stride + j * kPanel);
    }
  }
}

}  // namespace

// D = alpha B A^-1, with A lower triangular. Fatrop's D starts at row 0, and the rows after it in
// its last panel hold nothing yet; they are set to zero.
extern "C" void blasfeo_dtrsm_rlnn(int m, int n, double alpha, blasfeo_dmat* A, int ai, int aj,
                                   blasfeo_dmat* B, int bi, int bj, blasfeo_dmat* D, int di,
                                   int dj) {
  if (di != 0) throw std::logic_error("a triangular solve does not start at row 0");
  D->use_dA = 0;
  const int panels = (m + kPanel - 1) / kPanel, panel_stride = kPanel * D->cn;
  blasfeo_dgecpsc(m, n, alpha, B, bi, bj, D, 0, dj);
  for (int i = m; i < panels * kPanel; ++i) {
    for (int j = 0; j < n; ++j) BLASFEO_DMATEL(D, i, dj + j) = 0;
  }
  for (int p = 0; p < panels; p += kPanelsAtOnce) {
    constexpr decltype(&solve_panels<1>) kSolve[] = {solve_panels<1>, solve_panels<2>,
                                                     solve_panels<3>, solve_panels<4>};
    kSolve[std::min(kPanelsAtOnce, panels - p) - 1](
        n, A, ai, aj, D->pA + p * panel_stride + dj * kPanel, panel_stride);
  }
}
