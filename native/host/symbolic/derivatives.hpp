// Sparse first and second derivatives of a kernel's graph, as further nodes of that graph.
#pragma once

#include "symbolic/library.hpp"

namespace pfm::symbolic {

struct Entry {
  int row, col, node;
};
Ints nodes_of(const std::vector<Entry>& entries);

// One nonzero of a node's derivatives in many directions.
struct Part {
  int direction, node;
};
using Parts = std::vector<Part>;

// Adds up parts with the same direction.
class Accumulator {
 public:
  explicit Accumulator(Graph& graph) : graph_(graph) {}
  void add(Part part);
  // Appends the sums that are not zero in order of direction, and starts again.
  void finish(Parts& out);

 private:
  Graph& graph_;
  Ints sums_, used_;
};

// Forward mode. Only what is asked for is computed.
class Tangents {
 public:
  // Variable i has the part seeds[i].
  Tangents(Graph& graph, const Ints& variables, const Parts& seeds);
  // Valid until the next call.
  Span<Part> of(int node);

 private:
  struct Range {
    int first = kNone, count = 0;
  };
  bool is_known(int node);
  Span<Part> known(int node) const;
  void find(int node);
  void find_for_call(int call);
  void close(int node, int first);

  Graph& graph_;
  std::vector<Range> ranges_;
  Parts parts_;
  Accumulator sum_;
  Ints pending_;
};

// Entries come in an order that is good to compute them in. Columns number the variables.
class Derivatives {
 public:
  Derivatives(Graph& graph, Ints variables);  // in ascending order

  std::vector<Entry> jacobian(const Ints& outputs);
  // Estimates the nonzero tangents that a Hessian needs.
  double hessian_work(const Ints& outputs) const;
  // Of the weighted sum, with each pair of variables once. The weights count as constants.
  std::vector<Entry> hessian(const Ints& outputs, const Ints& weights);
  // The same for the Gauss-Newton model of one cost.
  std::vector<Entry> gauss_newton(int cost, int weight);

 private:
  int column_of(int variable) const;

  Graph& graph_;
  const Ints variables_;
  Tangents tangents_;
};

// For a weighted sum of outputs. A node is kNone where it would be zero.
struct Directional {
  Ints gradient,
      product;    // for each variable; the second is the first's change along the direction
  Ints tangents;  // the change of each output
};
// The direction has a change for each variable and for each weight, or is empty.
Directional along_direction(Graph& graph, const Ints& variables, const Ints& outputs,
                            const Ints& weights, const Parts& of_variables, const Ints& of_weights);

// The nodes of a callee's partials, at these arguments.
Ints partials_at(Graph& graph, const Partials& partials, const Ints& arguments);
// Multiplies by the derivative of an operation by one operand.
class Factor {
 public:
  Factor(Graph& graph, int node, int side);
  int operator()(int change) const;
  const bool is_mask;
  const int value;

 private:
  Graph& graph_;
};

}  // namespace pfm::symbolic
