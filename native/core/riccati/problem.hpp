// The linear system of one interior-point step of an optimal control problem.
//
// With w_k = (u_k, x_k), it is the optimality system of
//
//   minimise   sum_k  1/2 w_k' (W_k + diag(d_k)) w_k + f_k' w_k
//   such that  G_k w_k + g_k - E_k lambda_k = 0      equalities; E is zero unless damped
//              F_k w_k + b_k - V_k pi_k     = x_{k+1}  dynamics, F = [B A]; V is zero unless damped
//              C_k w_k + c_k - D_k nu_k     = 0      inequalities with their slacks eliminated
//
// where E, V and D are diagonal, and V may hold zeros. Vectors over the rows hold all equalities,
// then all dynamics, then all inequalities.
#pragma once

#include "lu/mode.hpp"
#include "riccati/pattern.hpp"
#include "solve.h"

namespace pfm::riccati {

// Sizes and sparsity of a stage. Stages that are alike share one.
struct StageShape {
  int controls = 0, states = 0, next_states = 0, equalities = 0, inequalities = 0;
  lu::ZeroBlock zero_block;
  Pattern equality, dynamics, inequality;
  Pattern hessian;  // both triangles

  // F by columns, and the inequalities split into bounds and general rows.
  Pattern dynamics_transposed;
  Buffer<int> dynamics_entry;
  List<LocalIndex> bound_rows, general_rows;
  int uses = 0;  // stages that share it

  int variables() const { return controls + states; }
  bool has_dense_hessian() const { return hessian.size() > 64 + variables() * variables() / 2; }
  bool has_dense_dynamics() const { return dynamics.size() > 32 + next_states * variables() / 2; }
};

struct Stage {
  const StageShape* shape = nullptr;
  int variable_offset = 0, slack_offset = 0;
  int equality_row = 0, dynamics_row = 0, inequality_row = 0;
  // Where the blocks start among the values of the Jacobian and of the Hessian.
  int equality_values = 0, dynamics_values = 0, inequality_values = 0, hessian_values = 0;
};

// For each entry of the stages' blocks, where it is among the caller's values, or -1 for a 1.
struct Sources {
  Span<int> jacobian, hessian;
};

// A null array of values stands for zeros.
PFM_INLINE double value_at(const double* values, int source) {
  return __builtin_expect(source < 0, 0) ? 1 : __builtin_expect(!values, 0) ? 0 : values[source];
}

// The numbers of one system. They must stay unchanged from a factorisation to its solves.
struct Matrices {
  const double* jacobian = nullptr;
  const double* hessian = nullptr;             // or null for zero
  const double* primal_damping = nullptr;      // d
  const double* equality_damping = nullptr;    // E, or null for none
  const double* inequality_damping = nullptr;  // D
  const double* dynamics_damping = nullptr;    // V, or null for none; it needs E
  const double* row_factors = nullptr;         // on the rows of F, or null for none
  bool has_one_factor = true;                  // for all those rows
};

class Problem {
 public:
  static constexpr int kMaxStageSize = 2048;  // variables or equalities
  static constexpr int kMaxInequalities = 65535;

  // Throws std::invalid_argument if the stages do not fit together.
  Problem(Arena& arena, const pfm_stages& stages);

  Span<Stage> stages() const { return stages_; }
  int variables() const { return variables_; }
  int equalities() const { return equalities_; }
  int slacks() const { return slacks_; }
  int rows() const { return rows_; }
  int jacobian_size() const { return jacobian_size_; }
  int hessian_size() const { return hessian_size_; }

  // Calls visit(row, variable, index of the value) for each entry of the blocks G, F and C.
  template <typename Visit>
  void for_each_jacobian_entry(const Stage& stage, Visit visit) const {
    const auto block = [&](const Pattern& pattern, int first_row, int first_value) {
      for (int e = 0; e < pattern.size(); ++e) {
        visit(first_row + pattern.row[e], stage.variable_offset + pattern.col[e], first_value + e);
      }
    };
    block(stage.shape->equality, stage.equality_row, stage.equality_values);
    block(stage.shape->dynamics, stage.dynamics_row, stage.dynamics_values);
    block(stage.shape->inequality, stage.inequality_row, stage.inequality_values);
  }

  // Each writes the stage's part of `out`, which has an entry for each source.
  static void place_constraints(const Stage& stage, const Sources& sources, const double* jacobian,
                                double* out);
  static void place_dynamics(const Stage& stage, const Sources& sources, const double* jacobian,
                             const double* row_factors, double* out);
  static void place_hessian(const Stage& stage, const Sources& sources, const double* hessian,
                            double* out);

 private:
  List<Stage> stages_;
  int variables_ = 0, equalities_ = 0, slacks_ = 0, rows_ = 0;
  int jacobian_size_ = 0, hessian_size_ = 0;
};

}  // namespace pfm::riccati
