// The C interface: unwraps handles, and turns every exception into a message.
#include <cstdio>
#include <stdexcept>

#include "bridge/driver.hpp"
#include "bridge/lq.hpp"
#include "pyfatrop_mu.h"

struct pfm_solver {
  std::unique_ptr<pfm::drivers::Driver> driver;
  int places = 0;
  bool is_prepared = false, has_solution = false;
};

struct pfm_lq {
  std::unique_ptr<pfm::drivers::LqDriver> driver;
  int most_reuse = pfm::drivers::LqDriver::kNothing;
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
  } catch (...) {
    std::snprintf(last_error, sizeof last_error, "an unknown error");
  }
  return 1;
}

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

const char* pfm_last_error() { return last_error; }
int32_t pfm_lanes() { return pfm::kLanes; }
const char* pfm_operations() { return pfm::evaluation::operation_names(); }

pfm_solver* pfm_solver_create(const pfm_model* model, const pfm_placement* placement,
                              const pfm_method* method) {
  pfm_solver* solver = nullptr;
  guarded([&] {
    require(placement || !method->uses_fatrop, "Fatrop needs stages");
    solver = new pfm_solver{
        method->uses_fatrop
            ? std::make_unique<pfm::bridge::FatropDriver>(*model, *placement, *method)
            : pfm::drivers::make_own_driver(*model, placement, *method),
        model->rows + model->variables};
  });
  return solver;
}

void pfm_solver_destroy(pfm_solver* solver) { delete solver; }
const char* pfm_solver_options(pfm_solver* solver) {
  return solver->driver->option_names().c_str();
}

int32_t pfm_solver_lu_mode(pfm_solver* solver, int32_t stage) {
  return solver->driver->usual_lu_mode(stage);
}

int pfm_solver_set_option(pfm_solver* solver, const char* name, double value) {
  return guarded([&] { solver->driver->set_option(name, value); });
}

int pfm_solver_prepare(pfm_solver* solver, const double* lower, const double* upper,
                       int32_t* sparse_reason, double* megabytes) {
  return guarded([&] {
    require(!solver->is_prepared, "the solver is already prepared");
    const pfm::drivers::Start start = solver->driver->prepare(lower, upper);
    *sparse_reason = start.sparse_reason;
    *megabytes = start.megabytes;
    solver->is_prepared = true;
  });
}

int pfm_solver_solve(pfm_solver* solver, pfm_solve* solve) {
  return guarded([&] {
    require(solver->is_prepared, "the solver is not prepared");
    solver->has_solution = false;
    solver->driver->solve(*solve);
    solver->has_solution = solve->status == PFM_SUCCESS || solve->status == PFM_ACCEPTABLE;
  });
}

int pfm_solver_sensitivity(pfm_solver* solver, pfm_ints places, pfm_callback callback,
                           double* out) {
  return guarded([&] {
    require(solver->has_solution, "the last solve did not reach a solution");
    pfm_solve request{};
    request.callback = callback;
    request.max_wall_time = INFINITY;
    require(solver->driver->differentiate(
                pfm::evaluation::checked_indices(places, 0, solver->places), request, out),
            "the solution is not a strict minimum with independent constraints");
  });
}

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
