// The C interface: solvers.
#include "api/objects.hpp"
#include "bridge/driver.hpp"
#include "bridge/lq.hpp"

using pfm::api::guarded;

struct pfm_solver {
  std::shared_ptr<const pfm::drivers::Arrangement> arrangement;
  std::unique_ptr<pfm::drivers::Driver> driver;
  int places = 0;
  bool is_prepared = false, has_solution = false;
};

struct pfm_lq {
  std::unique_ptr<pfm::drivers::LqDriver> driver;
  int most_reuse = pfm::drivers::LqDriver::kNothing;
};

namespace {

// The symbols are renamed, so this silences only our own copy of Fatrop.
const bool silenced = (fatrop::PrintLevelManager::set_print_level(fatrop::PrintLevel::None), true);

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

int pfm_functions_evaluate(const pfm_object* object, double* memory, pfm_callback callback,
                           double* values, double* jacobian, double* hessian) {
  return guarded([&] {
    const pfm::nlp::Functions& functions =
        *dynamic_cast<const pfm::api::FunctionsObject&>(*object).functions;
    const int variables = functions.variables, rows = functions.rows;
    const pfm::Reals x(memory, memory + variables),
        weights(memory + variables, memory + variables + rows + 1);
    const auto whole = functions.jacobian_for(pfm::Ints(rows, pfm::structure::kEquality));
    const pfm::nlp::Options options;
    pfm_solve request{};
    request.callback = callback;
    pfm::nlp::Monitor monitor(options);
    monitor.begin(request);
    pfm::nlp::Model model({functions, *whole, memory}, monitor);
    if (!model.begin() || !model.evaluate_values(x.data()) || !model.evaluate_derivatives(x.data()))
      return;
    model.evaluate_hessian(x.data(), weights[rows], weights.data());
    const auto spread = [&](const pfm::nlp::Sparsity& sparsity, const double* entries,
                            double* dense) {
      for (int e = 0; e < sparsity.size(); ++e)
        dense[std::int64_t{variables} * sparsity.row_of(e) + sparsity.col[e]] = entries[e];
    };
    std::copy_n(model.values(), rows + 1, values);
    spread(model.jacobian_sparsity(), model.jacobian(), jacobian);
    std::copy_n(model.gradient(), variables, jacobian + std::int64_t{variables} * rows);
    spread(model.hessian_sparsity(), model.hessian() + variables, hessian);
    for (std::int64_t j = 0; j < variables; ++j) hessian[j * variables + j] = model.hessian()[j];
  });
}

pfm_solver* pfm_solver_create(const pfm_object* object, double* memory, const pfm_method* method) {
  pfm_solver* solver = nullptr;
  guarded([&] {
    const auto& arrangement = dynamic_cast<const pfm::api::ArrangementObject&>(*object).arrangement;
    const pfm::nlp::Functions& functions = *arrangement->functions;
    const pfm::nlp::Instance instance{functions, *arrangement->jacobian, memory};
    const pfm::structure::Layout* layout = arrangement->layout ? &*arrangement->layout : nullptr;
    require(!method->uses_fatrop || (layout && !functions.lifted),
            "Fatrop needs stages, and no lifted variables");
    solver =
        new pfm_solver{arrangement,
                       method->uses_fatrop
                           ? std::make_unique<pfm::bridge::FatropDriver>(instance, *layout, *method)
                           : pfm::drivers::make_own_driver(instance, layout, *method),
                       functions.rows + functions.variables};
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
