// A Hessian built from first derivatives, block by block, so that it keeps the NLP's sparsity.
//
// The Lagrangian is a sum of parts that each use a few variables. A part's block B learns from the
// step s in those variables and the change y of the part's gradient, so that B s = y. The parts are
// often indefinite, which the symmetric rank-one formula can follow. With r = y - B s,
//
//   B += r r' / (r' s).
//
// Where r' s is too small to divide by, Powell's symmetric Broyden formula takes its place.
#pragma once

#include <cstdint>
#include <vector>

#include "pyfatrop_mu.h"

namespace pfm::nlp {

class QuasiNewton {
 public:
  explicit QuasiNewton(const pfm_model& model);

  bool is_used() const { return !block_factor_.empty(); }
  void forget() { has_history_ = false; }
  // Reads the variables, the row weights and the Jacobian's terms from memory, and writes the
  // blocks.
  void update();

 private:
  void start_afresh();
  void learn(int first, int size, double* lower_triangle);

  double* const memory_;
  const std::int64_t offset_, objective_weight_;
  const std::vector<int> block_factor_, member_start_, member_variable_;
  const std::vector<int> term_member_, term_factor_, term_source_;
  const std::vector<double> term_weight_;
  std::vector<double> blocks_, last_terms_, last_point_, step_, change_;
  bool has_history_ = false;
};

}  // namespace pfm::nlp
