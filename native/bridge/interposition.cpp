// The patch itself: definitions that take the place of Fatrop's own.
//
// Fatrop's library calls these functions through its procedure linkage table, and this library
// comes first in the lookup order. Each one asks the active backend what to do, and can still
// reach the original.
#include <dlfcn.h>

#include <stdexcept>

#include "bridge/backend.hpp"
#include "bridge/primal_dual.hpp"

namespace {

using namespace pfm::bridge;

// The definition that `replacement` hides. Looking it up by the replacement's own symbol keeps this
// independent of name mangling, and of the renaming that the build does.
template <typename Function, typename Pointer>
Function* hidden_by(Pointer replacement) {
  void* address = nullptr;  // the first word of a pointer to a member function, too
  std::memcpy(&address, &replacement, sizeof address);
  Dl_info symbol{};
  void* found =
      dladdr(address, &symbol) && symbol.dli_sname ? dlsym(RTLD_NEXT, symbol.dli_sname) : nullptr;
  if (!found) throw std::logic_error("a function is missing from the Fatrop library");
  return reinterpret_cast<Function*>(found);
}

template <typename Result, typename Class, typename... Arguments>
auto original(Result (Class::*replacement)(Arguments...)) {
  return hidden_by<Result(Class*, Arguments...)>(replacement);
}

template <typename Result, typename Class, typename... Arguments>
auto original(Result (Class::*replacement)(Arguments...) const) {
  return hidden_by<Result(const Class*, Arguments...)>(replacement);
}

// A matrix of one panel keeps its entries in one run, which then holds sparse values.
void allocate_values(std::vector<fatrop::MatRealAllocated>& blocks, int count) {
  blocks.emplace_back(D_PS, count / D_PS + 1);
}

void allocate_blocks(std::vector<fatrop::MatRealAllocated>& blocks,
                     const fatrop::ProblemDims<Ocp>& dims, const std::vector<int>& cols) {
  blocks.reserve(cols.size());
  for (std::size_t k = 0; k < cols.size(); ++k) {
    blocks.emplace_back(dims.number_of_controls[k] + dims.number_of_states[k] + 1, cols[k]);
  }
}

void start_from(double alpha, const Vector& y, Vector& out) {
  if (alpha != 1 || y.data() != out.data()) out = alpha * y;
}

using Recursion = fatrop::AugSystemSolver<Ocp>;
using Refiner = fatrop::LinearSolver<fatrop::PdSolverOrig<Ocp>, fatrop::PdSystemType<Ocp>>;

}  // namespace

int pfm::bridge::standard_lu(const PanelMatrix& matrix, double tolerance) {
  static const auto factor =
      hidden_by<decltype(fatrop::fatrop_lu_fact_transposed)>(&fatrop::fatrop_lu_fact_transposed);
  int rank = 0;
  factor(matrix.rows, matrix.cols, matrix.pivot_cols, rank, matrix.transposed, matrix.row_swaps,
         matrix.col_swaps, tolerance);
  return rank;
}

namespace fatrop {

void fatrop_lu_fact_transposed(const Index m, const Index n, const Index n_max, Index& rank,
                               MAT* At, PermutationMatrix& Pl, PermutationMatrix& Pr, double tol) {
  rank = Backend::active().factor_next_stage({m, n, n_max, At, Pl, Pr}, tol);
}

Jacobian<Ocp>::Jacobian(const ProblemDims<Ocp>& dims) {
  const Backend& backend = Backend::active();
  if (backend.own_recursion()) {
    allocate_values(BAbt, backend.problem().jacobian_size());
    return;
  }
  allocate_blocks(BAbt, dims, {dims.number_of_states.begin() + 1, dims.number_of_states.end()});
  allocate_blocks(Gg_eqt, dims, dims.number_of_eq_constraints);
  allocate_blocks(Gg_ineqt, dims, dims.number_of_ineq_constraints);
}

Hessian<Ocp>::Hessian(const ProblemDims<Ocp>& dims) {
  const Backend& backend = Backend::active();
  if (backend.own_recursion()) {
    allocate_values(RSQrqt, backend.problem().hessian_size());
  } else {
    allocate_blocks(RSQrqt, dims, backend.info().number_of_stage_variables);
  }
}

void Jacobian<Ocp>::apply_on_right(const Info& info, const Vector& x, Scalar alpha, const Vector& y,
                                   Vector& out) const {
  static const auto dense = original(&Jacobian::apply_on_right);
  const Backend& backend = Backend::active();
  if (!backend.own_recursion()) return dense(this, info, x, alpha, y, out);
  start_from(alpha, y, out);
  backend.problem().add_jacobian_product(Backend::values_of(*this), x.data(), out.data());
}

void Jacobian<Ocp>::transpose_apply_on_right(const Info& info, const Vector& multipliers,
                                             Scalar alpha, const Vector& y, Vector& out) const {
  static const auto dense = original(&Jacobian::transpose_apply_on_right);
  const Backend& backend = Backend::active();
  if (!backend.own_recursion()) return dense(this, info, multipliers, alpha, y, out);
  start_from(alpha, y, out);
  backend.problem().add_jacobian_transposed(Backend::values_of(*this), multipliers.data(),
                                            out.data());
}

void Hessian<Ocp>::apply_on_right(const Info& info, const Vector& x, Scalar alpha, const Vector& y,
                                  Vector& out) const {
  static const auto dense = original(&Hessian::apply_on_right);
  const Backend& backend = Backend::active();
  if (!backend.own_recursion()) return dense(this, info, x, alpha, y, out);
  start_from(alpha, y, out);
  backend.problem().add_hessian_product(Backend::values_of(*this), x.data(), out.data());
}

// Our recursion takes over above this overload, in solve_in_place.
Flag Recursion::solve(const Info& info, Jacobian<Ocp>& jacobian, Hessian<Ocp>& hessian,
                      const Vector& D_x, const Vector& D_s, const Vector& f, const Vector& g,
                      Vector& x, Vector& eq_mult) {
  static const auto dense =
      original<Flag, Recursion, const Info&, Jacobian<Ocp>&, Hessian<Ocp>&, const Vector&,
               const Vector&, const Vector&, const Vector&, Vector&, Vector&>(&Recursion::solve);
  return Backend::active().run_fatrop_recursion(
      [&] { return dense(this, info, jacobian, hessian, D_x, D_s, f, g, x, eq_mult); });
}

// The restoration phase arrives here in either recursion.
Flag Recursion::solve(const Info& info, Jacobian<Ocp>& jacobian, Hessian<Ocp>& hessian,
                      const Vector& D_x, const Vector& D_eq, const Vector& D_s, const Vector& f,
                      const Vector& g, Vector& x, Vector& eq_mult) {
  static const auto dense =
      original<Flag, Recursion, const Info&, Jacobian<Ocp>&, Hessian<Ocp>&, const Vector&,
               const Vector&, const Vector&, const Vector&, const Vector&, Vector&, Vector&>(
          &Recursion::solve);
  Backend& backend = Backend::active();
  if (!backend.own_recursion()) {
    return backend.run_fatrop_recursion(
        [&] { return dense(this, info, jacobian, hessian, D_x, D_eq, D_s, f, g, x, eq_mult); });
  }
  return backend.factor_and_solve({Backend::values_of(jacobian), Backend::values_of(hessian),
                                   D_x.data(), D_eq.data(), D_s.data()},
                                  f.data(), g.data(), x.data(), eq_mult.data());
}

Flag Recursion::solve_rhs(const Info& info, const Jacobian<Ocp>& jacobian,
                          const Hessian<Ocp>& hessian, const Vector& D_eq, const Vector& D_s,
                          const Vector& f, const Vector& g, Vector& x, Vector& eq_mult) {
  static const auto dense =
      original<Flag, Recursion, const Info&, const Jacobian<Ocp>&, const Hessian<Ocp>&,
               const Vector&, const Vector&, const Vector&, const Vector&, Vector&, Vector&>(
          &Recursion::solve_rhs);
  Backend& backend = Backend::active();
  if (!backend.own_recursion())
    return dense(this, info, jacobian, hessian, D_eq, D_s, f, g, x, eq_mult);
  backend.solve_again(f.data(), g.data(), x.data(), eq_mult.data());
  return Flag::SUCCESS;
}

template <>
Flag Refiner::solve_in_place(PrimalDualSystem& system) {
  static const auto dense = original(&Refiner::solve_in_place);
  Backend& backend = Backend::active();
  if (!backend.own_recursion()) return dense(this, system);
  return backend.primal_dual().solve(system, true, {min_it_ref, max_it_ref, tol_});
}

template <>
Flag Refiner::solve_in_place_rhs(PrimalDualSystem& system) {
  static const auto dense = original(&Refiner::solve_in_place_rhs);
  Backend& backend = Backend::active();
  if (!backend.own_recursion()) return dense(this, system);
  return backend.primal_dual().solve(system, false, {min_it_ref, max_it_ref, tol_});
}

}  // namespace fatrop
