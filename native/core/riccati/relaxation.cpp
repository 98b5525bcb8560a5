// What damped dynamics rows change in the recursion; see recursion.hpp.
#include <cmath>

#include "riccati/recursion.hpp"

namespace pfm::riccati {
namespace {

// Gauss-Jordan in place. I + V P is a diagonal scaling of a symmetric matrix, so it needs no row
// swaps if its pivots are positive. Returns whether they are.
bool invert(double* matrix, int size, int stride) {
  for (int k = 0; k < size; ++k) {
    double* const pivot_row = matrix + k * stride;
    if (!(pivot_row[k] > 0)) return false;
    const double inverse = 1 / pivot_row[k];
    pivot_row[k] = 1;
    for (int j = 0; j < stride; j += kLanes) store(pivot_row + j, inverse * load(pivot_row + j));
    // A blend clears the pivot's column: a scalar store would stall the vector load after it.
    const int home = k / kLanes * kLanes;
    Bits keep = ~Bits{};
    keep[k - home] = 0;
    for (int i = 0; i < size; ++i) {
      double* const row = matrix + i * stride;
      const double factor = row[k];
      if (i == k || !is_nonzero(factor)) continue;
      store(row + home, (Vec)((Bits)load(row + home) & keep));
      for (int j = 0; j < stride; j += kLanes) {
        store(row + j, load(row + j) - factor * load(pivot_row + j));
      }
    }
  }
  return true;
}

}  // namespace

// The product form keeps its digits whether P V is tiny or huge; a difference would not.
bool Recursion::relax_cost_to_go(Node& node) {
  const int states = node.stage.shape->states, stride = padded(states);
  OuterProducts terms{left_, right_};
  for (int i = 0; i < states; ++i) {
    double *const cost = propagated_ + i * stride, *const row = node.relaxation + i * stride;
    copy_row(node.cost_to_go + i * stride, cost, stride);
    std::fill(cost + states, cost + stride, 0.0);
    for (int j = 0; j < stride; j += kLanes) store(row + j, node.damping[i] * load(cost + j));
    row[i] += 1;
    terms.append(row, cost);
  }
  if (!invert(node.relaxation, states, stride)) {
    last_pivot_ = -INFINITY;  // it is not in the units of a curvature
    return false;
  }
  add_outer_products(terms, zeros_, 0, node.cost_to_go, stride, states, states, states);
  mirror_lower_triangle(node.cost_to_go, stride, states);
  statistics_.flops += 3.0 * states * states * states;
  return true;
}

void Recursion::relax_linear_cost(Node& node) {
  const int states = node.stage.shape->states, stride = padded(states);
  for (int i = 0; i < states; ++i) {
    gradient_[i] = node.linear_cost[i];
    node.pull[i] = node.damping[i] * gradient_[i];
  }
  clear_row(node.linear_cost, stride);
  add_transposed(node.relaxation, states, stride, states, gradient_, node.linear_cost);
}

// Turns next_state_ from xi into x = (I + V P)^-1 (xi - V p).
void Recursion::relax_state(const Node& node) {
  const int states = node.stage.shape->states, stride = padded(states);
  clear_row(reduced_, stride);
  for (int i = 0; i < states; ++i) reduced_[i] = next_state_[i] - node.pull[i];
  for (int i = 0; i < states; ++i) {
    next_state_[i] = dot(node.relaxation + i * stride, reduced_, stride);
  }
}

}  // namespace pfm::riccati
