// Solves the KKT system by the Riccati recursion over the NLP's stages.
//
// A leaf is a variable that enters one row, with a coefficient a, and is coupled with no other
// variable, like a slack. It is in no stage: with its curvature h it adds a^2 / h to the damping of
// its row, so that leaves cost time linear in their number.
#pragma once

#include "kkt/placement.hpp"
#include "kkt/solver.hpp"
#include "riccati/recursion.hpp"

namespace pfm::kkt {

class RiccatiSolver final : public Solver {
 public:
  RiccatiSolver(Placement& placement, const nlp::Model& model, const riccati::Settings& settings,
                riccati::Statistics& statistics);

  void forget() override;
  void forget_matrices() { jacobian_version_ = hessian_version_ = -1; }
  Verdict factor(const Matrices& matrices) override;
  bool solve(Vector rhs, Vector step) override;
  double residual_bound(double x, double y, double rhs) const override;

  // After an indefinite verdict: whether rounding may be all there is to it. Unstable dynamics that
  // no control reaches blow the cost-to-go up, and a very stiff barrier term swamps the rest.
  bool may_be_mistaken() const;

  riccati::Recursion& recursion() { return recursion_; }
  const riccati::Problem& problem() const { return placement_.problem; }

 private:
  struct Link {
    int nlp, stage;
  };
  struct Leaf {
    int variable, row, stage_row, entry;
    double coefficient = 0, compliance = 0;  // a and 1 / h
  };

  void find_leaves(const nlp::Model& model);
  bool absorb_leaves(const Matrices& matrices);
  double stiffest_row() const;

  Placement& placement_;
  riccati::Recursion recursion_;
  const int rows_, jacobian_size_, hessian_size_;
  List<Link> variables_, constraints_, fixed_;
  List<int> free_rows_;
  List<Leaf> leaves_;  // sorted by row
  const double* row_factors_ = nullptr;
  std::int64_t jacobian_version_ = -1, hessian_version_ = -1;
  double largest_slope_ = 0, largest_curvature_ = 0, largest_compliance_ = 0;
  riccati::Matrices matrices_;
  Buffer<double> diagonal_, damping_;
  Buffer<double> gradient_, residuals_, step_, multipliers_;
};

}  // namespace pfm::kkt
