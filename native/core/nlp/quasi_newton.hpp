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

#include "support/buffer.hpp"

namespace pfm::nlp {

// As in pfm_quasi_newton.
struct QuasiNewtonBlocks {
  int offset = 0, entries = 0;
  Span<int> block_factor, member_start, member_variable;
  Span<int> term_member, term_factor, term_source;
  Span<double> term_weight;
};

class QuasiNewton {
 public:
  QuasiNewton(Arena& arena, const QuasiNewtonBlocks& layout, double* memory, int objective_weight);

  bool is_used() const { return !layout_.block_factor.empty(); }
  void forget() { has_history_ = false; }
  // Reads the variables, the row weights and the Jacobian's terms from memory, and writes the
  // blocks.
  void update();

 private:
  void start_afresh();
  void learn(int first, int size, double* lower_triangle);

  double* const memory_;
  const QuasiNewtonBlocks& layout_;
  const int objective_weight_;  // its place in memory
  Buffer<double> blocks_, last_terms_, last_point_, step_, change_;
  bool has_history_ = false;
};

}  // namespace pfm::nlp
