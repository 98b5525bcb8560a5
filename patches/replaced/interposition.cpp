// The patch itself: definitions that take the place of Fatrop's own.
//
// Fatrop's library calls these functions through its procedure linkage table, and this library
// comes first in the lookup order. Each one asks the active recursion what to do, and can still
// reach the original.
#include <dlfcn.h>

#include <stdexcept>

#include "replaced/patched_recursion.hpp"

namespace {

using namespace pfm::patch;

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

using Recursion = fatrop::AugSystemSolver<Ocp>;

}  // namespace

int pfm::patch::standard_lu(const PanelMatrix& matrix, double tolerance) {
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
  rank = PatchedRecursion::active().factor_next_stage({m, n, n_max, At, Pl, Pr}, tol);
}

Flag Recursion::solve(const Info& info, Jacobian<Ocp>& jacobian, Hessian<Ocp>& hessian,
                      const Vector& D_x, const Vector& D_s, const Vector& f, const Vector& g,
                      Vector& x, Vector& eq_mult) {
  static const auto fatrops =
      original<Flag, Recursion, const Info&, Jacobian<Ocp>&, Hessian<Ocp>&, const Vector&,
               const Vector&, const Vector&, const Vector&, Vector&, Vector&>(&Recursion::solve);
  return PatchedRecursion::active().run(
      [&] { return fatrops(this, info, jacobian, hessian, D_x, D_s, f, g, x, eq_mult); });
}

// With damped equalities.
Flag Recursion::solve(const Info& info, Jacobian<Ocp>& jacobian, Hessian<Ocp>& hessian,
                      const Vector& D_x, const Vector& D_eq, const Vector& D_s, const Vector& f,
                      const Vector& g, Vector& x, Vector& eq_mult) {
  static const auto fatrops =
      original<Flag, Recursion, const Info&, Jacobian<Ocp>&, Hessian<Ocp>&, const Vector&,
               const Vector&, const Vector&, const Vector&, const Vector&, Vector&, Vector&>(
          &Recursion::solve);
  return PatchedRecursion::active().run(
      [&] { return fatrops(this, info, jacobian, hessian, D_x, D_eq, D_s, f, g, x, eq_mult); });
}

}  // namespace fatrop
