// Writes the NLP's matrices as those of its stages.
//
// The copies and running sums that carry information between stages exist for the linear algebra
// alone. Their rows are linear and start out satisfied, so they always have a zero residual.
#pragma once

#include "kkt/layout_view.hpp"
#include "nlp/model.hpp"
#include "riccati/problem.hpp"
#include "support/checks.hpp"

namespace pfm::kkt {

class Placement {
 public:
  // The layout must outlive it.
  Placement(Arena& arena, const structure::LayoutView& layout);

  // A stage row is the NLP's row times this, which gives a next state the coefficient -1.
  const double* row_factors(const double* jacobian);
  // The largest of those factors, or of their inverses.
  double spread() const { return spread_; }
  bool has_one_factor() const { return has_one_factor_; }  // for all the dynamics
  void place_jacobian(const double* jacobian, double* out);
  void place_hessian(const double* hessian, double* out) const;  // null for zero

  const riccati::Problem problem;
  const riccati::Sources sources;
  const Span<int> variable_source, variable_owner, row_source;

 private:
  struct Pivot {
    int row, entry;
    double value;
  };

  List<Pivot> pivots_;
  Buffer<double> row_factors_;
  double spread_ = 1;
  bool has_one_factor_ = true;
};

}  // namespace pfm::kkt
