// A function as a graph of scalar operations and calls. Operands come before their readers.
//
// Beside the kernels' operations it has:
//   call       of a callee, on any number of arguments; its results are the nodes right after it
//   frozen     is a, with no derivative
//   surrogate  is a, with the derivatives of b
#pragma once

#include <cstring>

#include "evaluation/instructions.hpp"
#include "heap/lists.hpp"

namespace pfm::symbolic {

using evaluation::Operation;

class Callee;
class Library;

// What a node depends on, at most. A frozen one changes with the variables, but has no derivative.
enum Level : std::uint8_t { kNumber, kParametric, kFrozen, kActive };

constexpr int kNone = -1;

// Thrown if a graph, or the work of differentiating it, would be too large.
struct TooLarge {};

// An input has its number in operand[0], and a result its number in operand[1]. A constant has its
// bits in both.
struct Node {
  Operation operation;
  Level level;
  int operand[2];
};

bool has_derivative(Operation operation, int side);

class Graph {
 public:
  // Which equal nodes become one. Sharing what varies would tie neighbouring stages together.
  enum Sharing { kNothing, kFixed, kAll };

  Graph(Library& library, Sharing sharing) : library_(&library), sharing_(sharing) {}

  Library& library() const { return *library_; }
  int size() const { return length(nodes_); }
  const Node& operator[](int node) const { return nodes_[node]; }
  bool is_active(int node) const { return nodes_[node].level == kActive; }
  bool varies(int node) const { return nodes_[node].level >= kFrozen; }
  bool is(int node, Operation operation) const { return nodes_[node].operation == operation; }
  bool equals(int node, double number) const {
    return is(node, Operation::constant) && value(node) == number;
  }
  double value(int constant) const {
    double number;
    std::memcpy(&number, nodes_[constant].operand, sizeof number);
    return number;
  }
  // Valid until the graph grows.
  Span<int> operands(int node) const {
    const Node& entry = nodes_[node];
    if (entry.operation <= Operation::input) return {};
    if (entry.operation == Operation::call) return arguments_[entry.operand[0]];
    return {entry.operand, entry.operand[1] < 0 || entry.operation == Operation::result ? 1 : 2};
  }
  const Callee& callee(int call) const { return *callees_[nodes_[call].operand[0]]; }
  bool has_calls() const { return !callees_.empty(); }
  bool has_markers() const { return has_markers_; }  // frozen or surrogate nodes
  // Whether each node is one of the roots, or is computed for them.
  std::vector<char> cone(Span<int> roots) const;

  int number(double value);
  int input(int index, Level level) { return push({Operation::input, level, {index, kNone}}); }
  // Folds numbers, and simplifies where that changes no finite result.
  int apply(Operation operation, int a, int b = kNone);
  // Adds the node just as it is.
  int append(Operation operation, int a, int b = kNone);
  // Returns the first result. The arguments must not be a view of this graph.
  int call(const Callee& callee, Span<int> arguments);
  void clear();

  int add(int a, int b) { return apply(Operation::add, a, b); }
  int sub(int a, int b) { return apply(Operation::sub, a, b); }
  int mul(int a, int b) { return apply(Operation::mul, a, b); }
  int div(int a, int b) { return apply(Operation::div, a, b); }
  int neg(int a) { return apply(Operation::neg, a); }
  int freeze(int a) { return apply(Operation::frozen, a); }

  // The same operations on the same operands, and the same levels of the inputs.
  bool operator==(const Graph& other) const;
  std::uint64_t hash() const;

 private:
  struct Slot {
    std::uint32_t hash;
    int node;
  };

  int push(Node node);
  Node node_for(Operation operation, int a, int b) const;
  bool shares(Level level) const {
    return sharing_ == kAll || (sharing_ == kFixed && level < kFrozen);
  }
  int shared(Node node);
  template <typename Matches>
  int& slot_for(std::uint32_t hash, Matches matches);
  int simplified(Operation operation, int a, int b);
  int with_signs_outside(Operation operation, int a, int b);

  Library* library_;
  Sharing sharing_;
  std::vector<Node> nodes_;
  std::vector<const Callee*> callees_;
  Lists arguments_;
  std::vector<Slot> table_;
  std::size_t table_load_ = 0;
  bool has_markers_ = false;
};

}  // namespace pfm::symbolic
