// Writes the NLP's matrices as those of its stages.
//
// The copies and running sums that carry information between stages exist for the linear algebra
// alone. Their rows are linear and start out satisfied, so they always have a zero residual.
#pragma once

#include "nlp/model.hpp"
#include "riccati/problem.hpp"

namespace pfm::kkt {

riccati::Problem read_stages(const pfm_stages& stages);

class Placement {
 public:
  Placement(const pfm_placement& placement, const nlp::Model& model);

  // A stage row is the NLP's row times this, which gives a next state the coefficient -1.
  const std::vector<double>& row_factors(const double* jacobian);
  void place_jacobian(const double* jacobian, double* out);
  void place_hessian(const double* hessian, double* out) const;  // null for zero

  const riccati::Problem problem;
  const std::vector<int> variable_source, variable_owner, row_source;

 private:
  // out = weight * values[source], where a constant entry reads entry 0 and is overwritten.
  struct Entries {
    Entries(pfm_ints sources, int count, int limit);
    std::vector<int> source, ones;
  };
  struct Pivot {
    int row, entry;
    double value;
  };

  Entries jacobian_, hessian_;
  std::vector<Pivot> pivots_;
  std::vector<double> row_factors_, jacobian_weights_;
};

}  // namespace pfm::kkt
