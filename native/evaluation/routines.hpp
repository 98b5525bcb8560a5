// The routines that do what has no short scalar form. Each works on a vector of instances at once.
#pragma once

#include <memory>

#include "evaluation/instructions.hpp"

namespace pfm::evaluation {

class Routine;
using RoutinePointer = std::shared_ptr<Routine>;

// (M by columns, unless it is `constant`; `batch` vectors) -> M or its transpose times each.
struct Product {
  int rows, cols, batch;
  bool is_transposed;
  std::shared_ptr<const Reals> constant;
};
RoutinePointer make_product(Product product);

// (the entries of A; `batch` vectors) -> the inverse of A times each.
RoutinePointer make_solve(int size, Ints row, Ints col, int batch);

// (a table; indices) -> its entries at them.
RoutinePointer make_selection(int entries, int indices);

// The host evaluates it, one instance at a time; see PFM_FOREIGN.
RoutinePointer make_foreign(int number, int inputs, int outputs);

// A routine whose last results are the entries of a sparse matrix.
struct MatrixRoutine {
  RoutinePointer routine;
  Ints row, col;
};

struct NewtonSettings {
  double residual_tolerance;
  double absolute_step, relative_step;  // a step below their sum is the last
  int most_iterations, most_halvings;   // without halvings, there is no line search
};
// (z, p) -> the z near that guess where g(z, p) = 0. `linearised` gives g and its Jacobian by z.
RoutinePointer make_newton(int size, MatrixRoutine linearised, NewtonSettings settings);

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
RoutinePointer make_flow(FlowSteps steps, int order);

}  // namespace pfm::evaluation
