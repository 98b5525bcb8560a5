// The C interface: unwraps handles, and turns every exception into a message.
#include <cstdio>
#include <exception>

#include "bridge/lq_solver.hpp"
#include "bridge/solver.hpp"
#include "pyfatrop_mu.h"

struct pfm_solver : pfm::bridge::Solver {
  using Solver::Solver;
};

struct pfm_lq : pfm::bridge::LqSolver {
  using LqSolver::LqSolver;
};

namespace {

thread_local char last_error[512];

// The symbols are renamed, so this silences only our own copy of Fatrop.
const bool silenced = (fatrop::PrintLevelManager::set_print_level(fatrop::PrintLevel::None), true);

template <typename Action>
int guarded(Action action) {
  try {
    action();
    return 0;
  } catch (const std::bad_alloc&) {
    std::snprintf(last_error, sizeof last_error, "out of memory");
  } catch (const std::exception& error) {
    std::snprintf(last_error, sizeof last_error, "%s", error.what());
  } catch (const pfm::bridge::Stop&) {
    std::snprintf(last_error, sizeof last_error, "the solve was stopped");
  }
  return 1;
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

const char* pfm_last_error() { return last_error; }
int32_t pfm_lanes() { return pfm::kLanes; }
const char* pfm_operations() { return pfm::evaluation::operation_names(); }

pfm_solver* pfm_solver_create(const pfm_structure* structure, const pfm_model* model) {
  pfm_solver* solver = nullptr;
  guarded([&] { solver = new pfm_solver(*structure, *model); });
  return solver;
}

void pfm_solver_destroy(pfm_solver* solver) { delete solver; }
const char* pfm_solver_options(pfm_solver* solver) { return solver->option_names().c_str(); }

int32_t pfm_solver_lu_mode(pfm_solver* solver, int32_t stage) {
  return solver->backend().usual_lu_mode(stage);
}

int pfm_solver_set_option(pfm_solver* solver, const char* name, double value) {
  return guarded([&] { solver->set_option(name, value); });
}

int pfm_solver_solve(pfm_solver* solver, pfm_solve* solve) {
  return guarded([&] { solver->solve(*solve); });
}

int pfm_solver_sensitivity(pfm_solver* solver, pfm_ints rows, pfm_callback callback, double* out) {
  return guarded([&] { solver->sensitivity(rows, callback, out); });
}

pfm_lq* pfm_lq_create(const pfm_structure* structure) {
  pfm_lq* lq = nullptr;
  guarded([&] { lq = new pfm_lq(*structure); });
  return lq;
}

void pfm_lq_destroy(pfm_lq* lq) { delete lq; }

int pfm_lq_solve(pfm_lq* lq, pfm_lq_system* system) {
  return guarded([&] { lq->solve(*system); });
}

int pfm_lu(double* matrix, int32_t rows, int32_t cols, int32_t zero_rows, int32_t zero_cols,
           int32_t mode, double tolerance, int32_t* row_swaps, int32_t* col_swaps, int32_t* rank) {
  return guarded([&] {
    *rank = factor_matrix(matrix, rows, cols, {zero_rows, zero_cols},
                          static_cast<pfm::lu::Mode>(mode), tolerance, row_swaps, col_swaps);
  });
}
