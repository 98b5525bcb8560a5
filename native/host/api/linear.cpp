// The C interface: linear algebra on its own.
#include "api/objects.hpp"
#include "engine/addons.hpp"
#include "lu/pivoted_lu.hpp"

using namespace pfm;
using engine::LqDriver;

namespace {

class RecursionDriver final : public LqDriver {
 public:
  RecursionDriver(const pfm_stages& stages, const pfm_method& method)
      : problem_(arena_, stages), recursion_(arena_, problem_, settings_, statistics_) {
    settings_.lu_mode = kkt::own_lu_mode(method);
    settings_.pivot_tolerance = kkt::Options().linsol_pivot_tol;
  }

  void solve(pfm_lq_system& system) override {
    const riccati::Matrices matrices{system.jacobian,           system.hessian,
                                     system.primal_damping,     system.equality_damping,
                                     system.inequality_damping, system.dynamics_damping};
    statistics_ = {};
    const double started = now();
    if (system.reuse == kNothing) recursion_.jacobian_changed();
    if (system.reuse != kFactorisation) recursion_.hessian_changed();
    system.verdict =
        system.reuse == kFactorisation ? 0 : static_cast<int>(recursion_.factor(matrices));
    if (system.verdict == 0) {
      recursion_.solve(matrices, system.gradient, system.residuals, system.step,
                       system.multipliers);
    }
    system.counters = {};
    system.counters.total = system.counters.factorisation = {now() - started, 1};
    system.counters.inertia_retries = system.verdict == 1;
    kkt::report_statistics(statistics_, system.counters);
  }

 private:
  HeapArena arena_;
  const riccati::Problem problem_;
  riccati::Settings settings_;
  riccati::Statistics statistics_;
  riccati::Recursion recursion_;
};

struct LqObject : pfm_object {
  std::unique_ptr<LqDriver> driver;
  int most_reuse = LqDriver::kNothing;
};

int factor_matrix(double* entries, int rows, int cols, lu::ZeroBlock block, lu::Mode mode,
                  double tolerance, int* row_swaps, int* col_swaps) {
  if (rows == 0 || cols == 0) return 0;
  if (mode == lu::Mode::kStandard)
    return engine::fatrop_addon().standard_lu(entries, rows, cols, tolerance, row_swaps, col_swaps);
  if (mode == lu::Mode::kAuto) mode = lu::cheapest_mode(rows, cols, 0, block);
  HeapArena arena;
  lu::PivotedLu factors(arena, rows, cols);
  factors.resize(rows, cols, cols);
  factors.fill_with_zeros();
  for (int i = 0; i < rows; ++i) std::copy_n(entries + i * cols, cols, factors.row(i));
  const int rank =
      factors.factor(mode == lu::Mode::kStructured ? block : lu::ZeroBlock{}, tolerance);
  for (int e = 0; e < rows * cols; ++e)
    entries[e] = factors.row(factors.row_order()[e / cols])[factors.col_order()[e % cols]];
  std::copy_n(factors.row_swaps(), rank, row_swaps);
  std::copy_n(factors.col_swaps(), rank, col_swaps);
  return rank;
}

}  // namespace

pfm_object* pfm_lq_create(const pfm_stages* stages, const pfm_method* method) {
  return api::create<LqObject>([&](LqObject& made) {
    made.driver = method->uses_fatrop ? engine::fatrop_addon().make_lq_driver(*stages, *method)
                                      : std::make_unique<RecursionDriver>(*stages, *method);
  });
}

int pfm_lq_solve(pfm_object* object, pfm_lq_system* system) {
  return api::guarded([&] {
    LqObject& lq = *static_cast<LqObject*>(object);
    require(system->reuse <= lq.most_reuse, "there is nothing to reuse yet");
    require(system->equality_damping || !system->dynamics_damping,
            "damped dynamics need damped equalities");
    lq.most_reuse = LqDriver::kNothing;
    lq.driver->solve(*system);
    lq.most_reuse = system->verdict == 0 ? LqDriver::kFactorisation : LqDriver::kJacobian;
  });
}

int pfm_lu(double* matrix, int32_t rows, int32_t cols, int32_t zero_rows, int32_t zero_cols,
           int32_t mode, double tolerance, int32_t* row_swaps, int32_t* col_swaps, int32_t* rank) {
  return api::guarded([&] {
    *rank = factor_matrix(matrix, rows, cols, {zero_rows, zero_cols}, static_cast<lu::Mode>(mode),
                          tolerance, row_swaps, col_swaps);
  });
}
