// The generalised Riccati recursion, working from the sparsity of each block.
//
// Going backwards, stage k receives the cost-to-go 1/2 x' P x + p' x and the carried rows
// H x + h = 0 of stage k+1. It eliminates its equalities (elimination.hpp), which gives
// w = Z v + const, and minimises over the free controls:
//
//   Z' (W + F' P F) Z = [Q S'; S R],    R = U' U,    K = U'^-1 S,    P_k = Q - K' K.
//
// Damped dynamics leave x = xi - V pi, with the costate pi = P x + p. Seen from the undamped value
// xi, the cost-to-go is then (I + P V)^-1 (P, p), and the inertia is right only if I + P V has
// positive pivots (Sousa-Pinto and Orban, arXiv 2509.16370).
//
// The initial state is handled as the controls of one more stage in front, with F = I, unless
// the first stage's equalities pin it. Stages with nothing to eliminate go through plain.hpp.
// Nothing is allocated after construction.
#pragma once

#include <cstdint>

#include "riccati/elimination.hpp"
#include "riccati/kernels.hpp"
#include "riccati/plain_stages.hpp"

namespace pfm::riccati {

enum class Verdict { kSuccess, kIndefinite, kRankDeficient };

struct Statistics {
  lu::Statistics lu;
  double flops = 0;  // of the Hessian's reduction and its Cholesky factorisation
};

class Recursion {
 public:
  // The arguments must outlive the recursion. Settings may change between factorisations.
  // Without sources, the values come in the order of the blocks.
  Recursion(Arena& arena, const Problem& problem, const Settings& settings, Statistics& statistics,
            const Sources* sources = nullptr);

  PlainStages& plain_stages() { return plain_; }

  // Eliminations are kept from one factorisation to the next until this is called.
  void jacobian_changed();
  void hessian_changed() { ++hessian_version_; }

  // Pivot orders are kept for longer. After this, results do not depend on earlier systems.
  void forget_pivots() {
    for (Node& node : nodes_) node.elimination.forget_plans();
  }

  bool has_plan(int stage) const { return nodes_[stage + 1].elimination.own_plan != nullptr; }

  Verdict factor(const Matrices& matrices);
  // The largest entry of the cost-to-go that reached the stage where factor() last stopped.
  double last_curvature() const;
  // The largest entry of any cost-to-go, if every stage was plain; and otherwise infinity.
  double largest_plain_cost() const { return largest_plain_cost_; }
  // The pivot that was found not positive.
  double last_pivot() const { return last_pivot_; }

  // Solves for the gradient f and the row residuals (g, b, c). Returns the largest residual that
  // is left in a dropped row: small if those rows are consistent with the others.
  double solve(const Matrices& matrices, const double* gradient, const double* residuals,
               double* step, double* multipliers);

 private:
  struct Node {
    Node(Arena& arena, const Stage& stage);

    Stage stage;
    Elimination elimination;
    Buffer<double> cost_to_go;        // P
    Buffer<double> relaxation;        // (I + V P)^-1, for the dynamics that lead here
    Buffer<double> pull;              // V p
    const double* damping = nullptr;  // that V, or null for none
    Buffer<double> gain;              // [K U], one row for each free control
    Buffer<double> inverse_diagonal;  // of U
    Buffer<double> coupling;          // E U^-1, one row for each carried row
    Buffer<double> diagonal;          // d plus the bounds' barrier terms
    // Written by the backward sweep of a solve: p, h, (-t, remainder) and U'^-1 r.
    Buffer<double> linear_cost, carried_residual, offsets, free_offset;
    std::int64_t jacobian_version = -1, hessian_version = -1;  // of its placed values

    int free_controls() const { return elimination.reduced - stage.shape->states; }
  };

  // One node's share of the matrices.
  struct Blocks {
    const double *equality, *dynamics, *inequality, *hessian;
    const double *primal_damping, *equality_damping, *inequality_damping;
  };

  void place(Node& node, const Matrices& matrices);
  Blocks blocks_of(int k, const Matrices& matrices) const;
  Node* next_of(int k) { return k + 1 < nodes_.size() ? &nodes_[k + 1] : nullptr; }

  void prefetch_node(int k, int priced) const;

  // factor.cpp
  void propagate_cost(const Node& node, const Blocks& blocks, const Node* next);
  void multiply_by_dense_dynamics(const StageShape& shape, int first_slot, int slots,
                                  const double* rows, int cols, int lower_rows, double* out);
  static void add_bound_curvature(const StageShape& shape, const Blocks& blocks, double* diagonal);
  void add_stage_cost(Node& node, const Blocks& blocks);
  void add_dense_stage_cost(const Node& node, const Blocks& blocks);
  void project(const Node& node, const Blocks& blocks);
  bool factor_free_controls(Node& node);
  void update_cost_to_go(Node& node);
  void correct_carried_rows(Node& node);

  // plain_sweeps.cpp
  using Run = PlainStages::Run;
  bool has_pivots(const Stage& stage, const Matrices& matrices);
  Run* find_plain_run(int k, const Matrices& matrices);
  // The run in which node k was plain at the last factorisation, or null.
  const Run* plain_run_of(int k) const {
    const Run* const run = plain_.run_of(k - 1);
    return run && k <= run->first + run->count ? run : nullptr;
  }
  bool factor_plain(Run& run, const Matrices& matrices);
  void sweep_back_plain(const Run& run, const Matrices& matrices, PlainSolve work);
  void sweep_forward_plain(const Run& run, const Matrices& matrices, const PlainSolve& work);
  void pin_first_state(const PlainSolve& work);

  // relaxation.cpp
  bool relax_cost_to_go(Node& node);
  void relax_linear_cost(Node& node);
  void relax_state(const Node& node);

  // solve.cpp
  struct RightSide {
    const double *gradient, *equality, *dynamics, *inequality;
  };
  RightSide right_side_of(int k, const double* gradient, const double* residuals) const;
  void sweep_back(Node& node, const Blocks& blocks, const RightSide& rhs, const Node* next);
  void add_penalised_gradient(const Node& node, const Blocks& blocks, const RightSide& rhs,
                              const double* w, double* gradient);
  double recover_variables(const Node& node, double* w);
  void recover_multipliers(const Node& node, const Blocks& blocks, const RightSide& rhs,
                           const Node* next, const double* w, double* equality, double* dynamics,
                           double* inequality);

  struct Sizes {
    explicit Sizes(const Problem& problem);
    int variables = 0, rows = 0, penalised_rows = 0;
    bool wants_prefetch = false;
  };

  const Settings& settings_;
  Statistics& statistics_;
  const int first_dynamics_row_;
  const Sizes most_;
  StageShape initial_shape_;
  List<Node> nodes_;  // the initial state, then the stages
  Eliminator eliminator_;
  PlainStages plain_;
  const Sources sources_;
  std::int64_t jacobian_version_ = 0, hessian_version_ = 0;
  int first_eliminated_ = 0, last_factored_ = 0;
  double last_pivot_ = 0, largest_plain_cost_ = 0;
  bool damped_ = false, is_pinned_ = false;

  Buffer<double> jacobian_, hessian_;  // in the order of the blocks, where a stage has needed them
  Buffer<double> amended_;             // the diagonal or the gradient, with the inequalities' terms

  Buffer<double> ones_, zeros_;
  Buffer<double> dense_block_;  // F or W with its columns by slot, where it is dense
  Buffer<double> weighted_;     // F' P, by slot
  Buffer<double> propagated_;   // P F Z
  Buffer<double> curvature_;    // (W + F' P F) Z, by slot; its reduced rows become [Q S'; S R]
  Buffer<double> penalised_;    // pairs of a row C Z and that row over its damping
  Buffer<const double*> left_, right_;
  Buffer<double> variables_, gradient_, reduced_, costate_, next_state_, row_values_;
  Buffer<double> carried_multipliers_, initial_multipliers_;
};

}  // namespace pfm::riccati
