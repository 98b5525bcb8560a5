// Knows where in memory each leaf and term of a block is, in each use of the block.
#pragma once

#include "symbolic/callees.hpp"
#include "symbolic/formulate.hpp"

namespace pfm::symbolic {

class Locator {
 public:
  Locator(const Expression& expression, const Block& block, Assembly& assembly,
          std::vector<Parametric::Part>& layers)
      : graph_(expression.graph),
        block_(block),
        assembly_(assembly),
        layers_(layers),
        column_(graph_.size(), kNone),
        scribe_(graph_) {
    const int variables = block.variables.width, lifted = length(expression.lifted);
    for (int i = 0; i < block.function->inputs; ++i) {
      place(i, [&](int use) {
        return i < variables ? block.variables.at(use, i)
                             : assembly.parameters_at + block.parameters.at(use, i - variables);
      });
    }
    for (int i = 0; i < lifted; ++i)
      place(expression.lifted[i], [&](int) { return assembly.variables - lifted + i; });
    first_lifted_row_ = assembly.rows - lifted;
    for (int node = 0; graph_.has_calls() && node < graph_.size(); ++node) {
      if (graph_.is(node, Operation::call) && expression.readers[node] &&
          dynamic_cast<const Array*>(&graph_.callee(node)))
        lay_out_array(node);
    }
  }

  // A term gets a ticket. What depends on the parameters alone is computed once a solve.
  void will_need(Span<int> nodes) {
    for (const int node : nodes) {
      if (column_[node] != kNone || graph_[node].level == kNumber) continue;
      const int first = graph_.varies(node) ? assembly_.new_tickets(block_.uses) : 0;
      place(node, [&](int use) { return first - use; });
      if (!graph_.varies(node)) derived_.push_back(node);
    }
  }

  void prepare() {
    if (derived_.empty()) return;
    const Ints& starts = add_layer(derived_);
    for (int i = 0; i < length(derived_); ++i)
      place(derived_[i], [&](int use) { return starts[use] + i * graph_.library().lanes(); });
  }

  int source(int node, int use) const {
    return column_[node] == kNone ? evaluation::kNoSource
                                  : table_[std::size_t{1} * column_[node] * block_.uses + use];
  }
  // A node's value is this, times its source if it has one.
  double factor(int node) const { return graph_[node].level == kNumber ? graph_.value(node) : 1; }
  int row(int output, int use) const {
    if (output >= block_.rows.width) return first_lifted_row_ + output - block_.rows.width;
    return block_.rows.at(use, output) < 0 ? assembly_.rows : block_.rows.at(use, output);
  }

  void add_instances(Span<int> leaves, Span<int> outputs, Span<int> terms, Instances& to) const {
    to.sources.width = to.constants.width = leaves.size();
    to.rows.width = outputs.size();
    to.tickets.width = terms.size();
    for (int use = 0; use < block_.uses; ++use, ++to.count) {
      for (const int leaf : leaves) {
        to.sources.items.push_back(source(leaf, use));
        to.constants.items.push_back(factor(leaf));
      }
      for (const int output : outputs) to.rows.items.push_back(row(output, use));
      for (const int term : terms) to.tickets.items.push_back(source(term, use));
    }
  }

  Instances instances_of(Span<int> leaves) const {
    Instances made;
    add_instances(leaves, {}, {}, made);
    return made;
  }

 private:
  template <typename Place>
  void place(int node, Place place_in) {
    column_[node] = length(table_) / block_.uses;
    for (int use = 0; use < block_.uses; ++use) table_.push_back(place_in(use));
  }

  // Returns where its outputs start.
  const Ints& add_layer(const Ints& nodes) {
    scribe_.write_down(nodes, {}, [&](int node) {
      return graph_.is(node, Operation::result) &&
             dynamic_cast<const Array*>(&graph_.callee(graph_[node].operand[0]));
    });
    Instances uses = instances_of(scribe_.leaves);
    Ints starts = assembly_.add_array(scribe_.shape, uses);
    layers_.push_back({scribe_.shape, std::move(uses), std::move(starts)});
    return layers_.back().starts;
  }

  void lay_out_array(int call) {
    const Ints& starts = add_layer(copy_of(graph_.operands(call)));
    place(call + 1, [&](int use) { return assembly_.store(starts[use]); });
  }

  const Graph& graph_;
  const Block& block_;
  Assembly& assembly_;
  std::vector<Parametric::Part>& layers_;
  Ints column_, table_, derived_;
  int first_lifted_row_;
  Scribe scribe_;
};

}  // namespace pfm::symbolic
