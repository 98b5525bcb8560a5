// The incidence graph along which stages are found.
//
// Its vertices are variables and links. A link is a constraint row, or a set of variables that the
// Hessian couples and that no row already ties together.
#pragma once

#include "structure/incidence.hpp"

namespace pfm::structure {

// Links below `rows` are the NLP's rows. Hubs, and links of one variable, are left out.
class Graph {
 public:
  Graph(const Incidence& incidence, const Ints& kinds, Ints hub_rows, Ints hub_variables);

  // The variable's coefficient if the link is an equality and it is constant, and otherwise 0.
  double explicit_coefficient(int link, int position) const {
    return link < rows ? explicit_[members.start[link] + position] : 0;
  }
  // The variables of each connected part that has a link.
  Lists components() const;
  // Variables by their distance from the start, never crossing a barred link.
  Lists levels(Span<int> start, Span<int> barred = {}) const;
  // Levels from one far end of the component to the other.
  Lists lengthwise_levels(Span<int> component) const;

  const Incidence* incidence;
  int rows, variables;
  Ints hub_rows, hub_variables;  // a flag each
  Lists members, links;          // of each link, and of each variable

 private:
  void add_hessian_links(const Lists& nonlinear_rows_of);

  Reals explicit_;
  mutable Marks seen_, crossed_;
};

// Sets aside the few variables and rows that touch the whole horizon, such as a free final time.
// They would make every stage a neighbour of every other.
Graph graph_without_hubs(const Incidence& incidence, const Ints& kinds);

struct Cut {
  Ints variables;
  Ints links_before;  // those of the band that are on the side of its first level
};
// The fewest variables that part level `first` from level `last`.
Cut narrowest_cut(const Graph& graph, const Lists& levels, int first, int last);

}  // namespace pfm::structure
