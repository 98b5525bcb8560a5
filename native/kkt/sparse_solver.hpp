// Solves the KKT system with MUMPS, a sparse LDL' factorisation with pivoting.
//
// Unlike the rest of a solve it allocates, and threads take turns in it, as MUMPS has global state.
#pragma once

#include <memory>
#include <vector>

#include "kkt/fixings.hpp"

namespace pfm::kkt {

class SparseSolver final : public GeneralSolver {
 public:
  // The arguments must outlive the solver. Nothing is set up until the first use.
  SparseSolver(const nlp::Model& model, const Fixings& fixings, const double& most_megabytes);
  ~SparseSolver();

  Estimate analyse() override;
  void forget() override;
  Verdict factor(const Matrices& matrices) override;
  bool solve(Vector rhs, Vector step) override;
  bool take_more_care() override;

 private:
  struct Mumps;

  void list_entries();
  void fill_typical_values();
  void fill_values(const Matrices& matrices);
  bool lend_workspace();

  const nlp::Model& model_;
  const List<int>&fixed_variables_, &free_rows_;
  const double& most_megabytes_;
  std::unique_ptr<double[]> workspace_;
  std::int64_t wanted_workspace_ = 0;
  std::unique_ptr<Mumps> mumps_;
  Estimate estimate_{};
  double pivot_tolerance_ = 0;
  // The diagonal comes first, then the Hessian's entries and the Jacobian's. Indices start at 1.
  std::vector<int> row_, col_, hessian_source_, jacobian_source_;
  std::vector<double> values_, vector_;
};

}  // namespace pfm::kkt
