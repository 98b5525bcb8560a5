// Recipes for the routines that do what has no short scalar form. Each works on a vector of
// instances at once.
#pragma once

#include "evaluation/instructions.hpp"
#include "support/arena.hpp"

namespace pfm::evaluation {

class Routine;
using RoutinePointer = const Routine*;

// (M by columns, unless it is `constant`; `batch` vectors) -> M or its transpose times each.
struct Product {
  int rows, cols, batch;
  bool is_transposed;
  Span<double> constant;
};

// (the entries of A; `batch` vectors) -> the inverse of A times each.
struct Solve {
  int size, batch;
  Span<int> row, col;
};

// (a table; indices) -> its entries at them.
struct Selection {
  int entries, indices;
};

// The host evaluates it, one instance at a time; see PFM_FOREIGN.
struct Foreign {
  int number, inputs, outputs;
};

// A routine whose last results are the entries of a sparse matrix.
struct MatrixRoutine {
  RoutinePointer routine;
  Span<int> row, col;
};

constexpr int kNoLineSearch = -1;
struct NewtonSettings {
  double residual_tolerance;            // or negative
  double absolute_step, relative_step;  // a step below their sum is the last
  int most_iterations, most_halvings;   // or kNoLineSearch
  bool takes_last_step = true;
  bool must_converge = true;  // otherwise the last iterate stands for the root
  bool keeps_jacobian = false;
};
// (z, p) -> the z near that guess where g(z, p) = 0. `linearised` gives g and its Jacobian by z.
struct Root {
  int size;
  MatrixRoutine linearised;
  NewtonSettings settings;
};

// The flow of a DAE over one interval; see flow.cpp.
struct FlowSettings {
  double absolute_tolerance, relative_tolerance;
  double first_step, longest_step;  // limits, or 0
  int most_steps;
};
// What a signal says about the DAE; see lookout.hpp.
enum SignalKind {
  kSwitch,    // it has a jump or a kink where the signal starts or ceases to be negative
  kStairs,    // the same at every integer
  kDivisor,   // it is steep where the signal comes near zero
  kExponent,  // the same, on the scale of exp(signal)
  kPace       // it may be quite another when the signal has changed by one
};
// The arguments of a flow are (t, h, x, z, p), and its results (x, z, q). A step also takes a guess
// of (x, z) at its stages. Its derivatives are by x and `active` entries of p.
struct FlowSteps {
  int carried() const { return states + algebraic; }
  int arguments() const { return 2 + carried() + parameters; }
  int results() const { return carried() + quadratures; }

  int states, algebraic, parameters, quadratures, active = 0;
  FlowSettings settings{};
  // These take the arguments, and give the DAE's outputs, a consistent z, and the signals.
  RoutinePointer rates{}, algebraic_root{}, signals{};
  Span<int> signal_kinds{};
  // Also takes a direction in x. Gives the results at each stage, and what becomes of the
  // direction.
  RoutinePointer trial{};
  MatrixRoutine jacobian{};  // for order 1 and 2
  MatrixRoutine hessian{};   // for order 2; also takes a weight a result, and gives one triangle
};
// Order 0 gives the results, 1 their Jacobian by rows, and 2 takes weights too and gives the lower
// triangle of their Hessian by rows.
struct Flow {
  FlowSteps steps;
  int order;
};

#define PFM_RECIPES Listing, Product, Solve, Selection, Foreign, Root, Flow

Routine* build(Arena& arena, const Listing& listing);
Routine* build(Arena& arena, const Product& product);
Routine* build(Arena& arena, const Solve& solve);
Routine* build(Arena& arena, const Selection& selection);
Routine* build(Arena& arena, const Foreign& foreign);
Routine* build(Arena& arena, const Root& root);
Routine* build(Arena& arena, const Flow& flow);

}  // namespace pfm::evaluation
