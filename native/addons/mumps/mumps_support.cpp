// The routines that MUMPS imports. build_scripts/isolate.py points it at these.
//
// The BLAS that comes with it is for CPUs without AVX, so its calls go to SciPy's instead. METIS
// may not be redistributed, and is never asked for.
#include "mumps/mumps_support.hpp"

#include <algorithm>

#include "platform/platform.hpp"

namespace {

// clang-format off
#define PFM_BLAS(X) \
  X(daxpy) X(dcopy) X(dgemm) X(dgemv) X(dgesvd) X(dlamch) X(dlarfg) X(dnrm2) X(dorgqr) X(dormqr) \
  X(dscal) X(dswap) X(dtrsm) X(dtrtrs) X(idamax)
// clang-format on

#define PFM_ENUMERATOR(name) name,
enum Routine { PFM_BLAS(PFM_ENUMERATOR) kCount };
void* routines[kCount];

// Every argument of a Fortran routine is an address.
using Address = const void*;

template <typename Result = void, typename... Arguments>
Result call(Routine routine, Arguments... arguments) {
  return reinterpret_cast<Result (*)(Arguments...)>(routines[routine])(arguments...);
}

}  // namespace

bool pfm::kkt::load_blas(const std::string& path) {
  if (std::find(routines, routines + kCount, nullptr) == routines + kCount) return true;
  void* const library = platform::open_library(path);
  // The OpenBLAS in SciPy's wheels has a prefix.
  const std::string prefix = platform::find_symbol(library, "scipy_dgemm_") ? "scipy_" : "";
  bool is_whole = true;
#define PFM_FIND(name) \
  is_whole = is_whole && (routines[name] = platform::find_symbol(library, prefix + #name "_"));
  PFM_BLAS(PFM_FIND)
  blas_error = is_whole ? ""
                        : "the sparse solver could not load SciPy's BLAS (" +
                              platform::library_error() + "); install SciPy again";
  return is_whole;
}

// clang-format off
#define PFM_TAKES_1 Address a
#define PFM_TAKES_3 PFM_TAKES_1, Address b, Address c
#define PFM_TAKES_4 PFM_TAKES_3, Address d
#define PFM_TAKES_5 PFM_TAKES_4, Address e
#define PFM_TAKES_6 PFM_TAKES_5, Address f
#define PFM_TAKES_9 PFM_TAKES_6, Address g, Address h, Address i
#define PFM_TAKES_10 PFM_TAKES_9, Address j
#define PFM_TAKES_11 PFM_TAKES_10, Address k
#define PFM_TAKES_13 PFM_TAKES_11, Address l, Address m
#define PFM_TAKES_14 PFM_TAKES_13, Address n
#define PFM_FORWARD(Result, name, count, ...) \
  extern "C" Result pfm_##name##_(PFM_TAKES_##count) { return call<Result>(name, __VA_ARGS__); }

PFM_FORWARD(void, daxpy, 6, a, b, c, d, e, f)
PFM_FORWARD(void, dcopy, 5, a, b, c, d, e)
PFM_FORWARD(void, dgemm, 13, a, b, c, d, e, f, g, h, i, j, k, l, m)
PFM_FORWARD(void, dgemv, 11, a, b, c, d, e, f, g, h, i, j, k)
PFM_FORWARD(void, dgesvd, 14, a, b, c, d, e, f, g, h, i, j, k, l, m, n)
PFM_FORWARD(double, dlamch, 1, a)
PFM_FORWARD(void, dlarfg, 5, a, b, c, d, e)
PFM_FORWARD(double, dnrm2, 3, a, b, c)
PFM_FORWARD(void, dorgqr, 9, a, b, c, d, e, f, g, h, i)
PFM_FORWARD(void, dormqr, 13, a, b, c, d, e, f, g, h, i, j, k, l, m)
PFM_FORWARD(void, dscal, 4, a, b, c, d)
PFM_FORWARD(void, dswap, 5, a, b, c, d, e)
PFM_FORWARD(void, dtrsm, 11, a, b, c, d, e, f, g, h, i, j, k)
PFM_FORWARD(void, dtrtrs, 10, a, b, c, d, e, f, g, h, i, j)
PFM_FORWARD(int, idamax, 3, a, b, c)
// clang-format on

// One triangle of C = alpha op(A) op(B) + beta C, which SciPy lacks.
extern "C" void pfm_dgemmt_(const char* triangle, const char* transpose_a, const char* transpose_b,
                            const int* size, const int* depth, const double* alpha, const double* a,
                            const int* lda, const double* b, const int* ldb, const double* beta,
                            double* c, const int* ldc) {
  constexpr int kWidth = 48;
  const auto is = [](const char* flag, char letter) { return (*flag | 0x20) == letter; };
  const bool is_upper = is(triangle, 'u');
  const long a_step = is(transpose_a, 'n') ? 1 : *lda, b_step = is(transpose_b, 'n') ? *ldb : 1;
  const auto multiply = [&](int row, int rows, int col, int cols, double keep, double* to, int ld) {
    call(dgemm, transpose_a, transpose_b, &rows, &cols, depth, alpha, a + row * a_step, lda,
         b + col * b_step, ldb, &keep, to, &ld);
  };
  for (int col = 0; col < *size; col += kWidth) {
    const int cols = std::min(kWidth, *size - col);
    const int row = is_upper ? 0 : col + cols, rows = is_upper ? col : *size - row;
    double* const panel = c + long{col} * *ldc;
    if (rows > 0) multiply(row, rows, col, cols, *beta, panel + row, *ldc);
    double square[kWidth * kWidth];
    multiply(col, cols, col, cols, 0, square, kWidth);
    for (int j = 0; j < cols; ++j) {
      double* const to = panel + long{j} * *ldc + col;
      for (int i = is_upper ? 0 : j; i < (is_upper ? j + 1 : cols); ++i) {
        to[i] = square[j * kWidth + i] + (*beta == 0 ? 0 : *beta * to[i]);
      }
    }
  }
}

// LAPACK's advice on block sizes, for which 1 is always valid.
extern "C" int pfm_ilaenv_() { return 1; }

// Stands for each routine of METIS, and reports failure as they do.
extern "C" int pfm_no_metis() { return -4; }
