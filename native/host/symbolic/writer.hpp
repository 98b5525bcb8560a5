// Copies one graph into another, and writes out the calls that are not to stay.
#pragma once

#include <set>

#include "symbolic/library.hpp"
#include "symbolic/signals.hpp"

namespace pfm::symbolic {

// A function of the user's, or one that is built here. Its inputs are its graph's first nodes.
class Function final : public Callee {
 public:
  Function(Graph body, int arguments, Ints results);
  void write(Writer& writer, Span<int> arguments, int* results) const override;

  const Graph graph;
  const Ints roots;
  std::vector<Signal> signals;  // of a table, whose search says nothing of where its cells end
  bool has_arithmetic = false;  // without, it only wires calls together
};

// A graph with so many inputs, of which nothing is known yet.
Graph make_draft(Library& library, int inputs, Graph::Sharing sharing = Graph::kAll);

using Kept = std::set<const Callee*>;
using Uses = std::vector<std::pair<const Callee*, int>>;
Uses uses_in(const Graph& graph, const std::vector<char>& is_live);
// Goes down from these uses, through the functions that `stays` says no to.
Kept choose_kept(const Uses& uses, const std::function<bool(const Function&, double uses)>& stays);
// For a kernel with so many variables: a large one gets its derivatives by the chain rule.
Kept kept_in_kernel(const Uses& uses, int variables, bool is_routine = false);

class Writer {
 public:
  // In a block's graph, calls stay as the user wrote them. In a kernel's they become primitives.
  enum Scope { kBlock, kKernel };

  Writer(Graph& to, Scope where, Kept staying)
      : graph(to), scope(where), kept(std::move(staying)) {}

  // `image` has the copy of each earlier node, and of all inputs.
  void copy_node(const Graph& from, int node, Ints& image);
  // Returns the copies of the roots. Input i becomes arguments[i].
  Ints copy(const Graph& from, Span<int> arguments, Span<int> roots);
  Ints call(const Callee& callee, Span<int> arguments);

  Graph& graph;
  const Scope scope;
  const Kept kept;
  std::vector<Signal> signals;  // of the functions that were written out for a kernel
};

Ints activity_of(const Graph& graph, Span<int> nodes);

// A callee written out for a kernel, with some of its inputs active.
struct Body {
  Body(Library& library, const Callee& callee, const Ints& is_active);
  // Further inputs, after all earlier ones.
  Ints add_inputs(int count);

  Graph graph;
  int inputs;
  Ints variables, outputs;  // a variable's node is also its number as an input
};

// The function as a routine, with routines for its derivatives.
const Callee& specialise(Library& library, const Function& function, const Ints& is_active);

}  // namespace pfm::symbolic
