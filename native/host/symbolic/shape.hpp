// A part of a graph, written down without the identity of its variables or the values of its
// constants. Repeated stages, and repeated parts within a stage, then have the same shape.
#pragma once

#include "symbolic/library.hpp"

namespace pfm::symbolic {

// Its leaves are inputs, whose level says whether they are variables, parameters or constants.
struct Shape {
  explicit Shape(Library& library) : graph(library, Graph::kNothing) {}
  bool operator==(const Shape& other) const {
    return outputs == other.outputs && terms == other.terms && graph == other.graph;
  }
  std::uint64_t hash() const {
    return mix(mix(graph.hash(), HashOfInts()(outputs)), HashOfInts()(terms));
  }
  std::vector<Level> leaf_levels() const;

  Graph graph;
  Ints outputs;  // weighted sums of terms, which are differentiated
  Ints terms;    // the nodes whose values are needed, in ascending order
};

// Numbers the nodes depth first.
class Scribe {
 public:
  explicit Scribe(const Graph& from) : shape(from.library()), from_(from) {}

  // Inputs and constants are always leaves. `stand_for` may give a node to write in another's
  // place.
  void write_down(Span<int> roots, Span<int> wanted_terms, const std::function<bool(int)>& is_leaf,
                  const std::unordered_map<int, int>& stand_for = {});

  Shape shape;
  Ints leaves, terms;  // the nodes behind those of the shape

 private:
  void finish(int node);

  const Graph& from_;
  Marks is_placed_;
  Ints place_, pending_, ready_;
};

// An order of the outputs that is the same for shapes which differ only in that order, as in a
// shuffled NLP. A miss costs speed alone, since the shapes are compared afterwards.
Ints canonical_order(const Shape& shape);

}  // namespace pfm::symbolic
