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

struct NewtonSettings {
  double residual_tolerance;
  double absolute_step, relative_step;  // a step below their sum is the last
  int most_iterations, most_halvings;   // without halvings, there is no line search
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
  double longest_step;  // or 0
  int most_steps;
};
// A step takes (t, h, x, z, p) to (x, z, q). Its derivatives are by x and `active` entries of p.
struct FlowSteps {
  int states, algebraic, parameters, quadratures, active;
  FlowSettings settings;
  RoutinePointer trial;    // also takes a direction in x, and gives what becomes of it
  MatrixRoutine jacobian;  // for order 1 and 2
  MatrixRoutine hessian;   // for order 2; also takes a weight a result, and gives one triangle
};
// With the arguments of a step. Order 0 gives its results, 1 their Jacobian by rows, and 2 takes
// weights too and gives the lower triangle of their Hessian by rows.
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
