// Writes the NLP's matrices as those of its stages.
//
// The copies and running sums that carry information between stages exist for the linear algebra
// alone. Their rows are linear and start out satisfied, so they always have a zero residual.
#pragma once

#include "evaluation/checks.hpp"
#include "nlp/model.hpp"
#include "riccati/problem.hpp"
#include "structure/layout.hpp"

namespace pfm::kkt {

riccati::Problem read_stages(const pfm_stages& stages);

class Placement {
 public:
  // The layout must outlive it.
  explicit Placement(const structure::Layout& layout);

  // A stage row is the NLP's row times this, which gives a next state the coefficient -1.
  const std::vector<double>& row_factors(const double* jacobian);
  void place_jacobian(const double* jacobian, double* out);
  void place_hessian(const double* hessian, double* out) const;  // null for zero

  const riccati::Problem problem;
  const Ints &variable_source, &variable_owner, &row_source;

 private:
  // out = weight * values[source], where a constant entry reads entry 0 and is overwritten.
  struct Entries {
    explicit Entries(const Ints& sources);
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
