// A Hessian built from first derivatives, block by block, so that it keeps the NLP's sparsity.
//
// The Lagrangian is a sum of parts that each use a few variables. A part's block B learns from the
// step s in those variables and the change y of the part's gradient, so that B s = y. The parts are
// often indefinite, which the symmetric rank-one formula can follow:
//
//   B += r r' / (r' s),    r = y - B s.
#pragma once

#include <vector>

#include "pyfatrop_mu.h"

namespace pfm::nlp {

class QuasiNewton {
 public:
  explicit QuasiNewton(const pfm_model& model);

  bool is_used() const { return member_start_.size() > 1; }
  void forget() { has_history_ = false; }
  // Reads the variables, the row weights and the Jacobian's terms from memory, and writes the blocks.
  void update();

 private:
  void update_block(int first, int size, double* lower_triangle);

  double *const memory_, *const blocks_;
  const double* const weights_;
  const std::vector<int> member_start_, member_variable_, term_member_, term_row_, term_source_;
  const std::vector<double> term_weight_;
  std::vector<double> last_terms_, last_point_, step_, change_, error_;
  std::vector<int> updates_;
  bool has_history_ = false;
};

}  // namespace pfm::nlp
