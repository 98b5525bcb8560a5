#include "symbolic/shape.hpp"

#include <utility>

namespace pfm::symbolic {
namespace {

constexpr int kMostTieBreaks = 12, kMostRounds = 60;

using Colours = std::vector<std::uint64_t>;

int count_distinct(const Colours& colours, const Ints& nodes) {
  Colours chosen;
  for (const int node : nodes) chosen.push_back(colours[node]);
  std::sort(chosen.begin(), chosen.end());
  return std::unique(chosen.begin(), chosen.end()) - chosen.begin();
}

// Colours nodes by their surroundings until that tells no more of them apart (Weisfeiler-Leman).
void refine(const Shape& shape, const Ints& ends, Colours& colours) {
  const Graph& graph = shape.graph;
  Colours of_readers(graph.size());
  for (int round = 0, distinct = 0; round < kMostRounds; ++round) {
    for (int node = 0; node < graph.size(); ++node) {
      for (const int operand : graph.operands(node))
        colours[node] = mix(colours[node], colours[operand]);
      of_readers[node] = 0;
    }
    for (int node = graph.size() - 1; node >= 0; --node) {
      colours[node] = mix(colours[node], of_readers[node]);
      int side = 0;
      for (const int operand : graph.operands(node))
        of_readers[operand] += mix(colours[node], side++);
    }
    const int before = std::exchange(distinct, count_distinct(colours, ends));
    if (distinct == before || count_distinct(colours, shape.outputs) == length(shape.outputs))
      return;
  }
}

}  // namespace

std::vector<Level> Shape::leaf_levels() const {
  std::vector<Level> levels;
  for (int node = 0; node < graph.size(); ++node) {
    if (graph.is(node, Operation::input)) levels.push_back(graph[node].level);
  }
  return levels;
}

void Scribe::write_down(Span<int> roots, Span<int> wanted_terms,
                        const std::function<bool(int)>& is_leaf,
                        const std::unordered_map<int, int>& stand_for) {
  shape.graph.clear();
  shape.terms.clear();
  leaves.clear();
  ready_.clear();
  is_placed_.grow(from_.size());
  is_placed_.clear();
  place_.resize(from_.size());
  pending_.assign(std::make_reverse_iterator(roots.end()),
                  std::make_reverse_iterator(roots.begin()));
  while (!pending_.empty()) {
    const int node = pending_.back();
    pending_.pop_back();
    if (node < 0) {
      finish(~node);
    } else if (is_placed_.has(node)) {
      ready_.push_back(place_[node]);
    } else if (!stand_for.empty() && stand_for.count(node)) {
      pending_.push_back(stand_for.at(node));
    } else if (from_[node].operation <= Operation::input || is_leaf(node)) {
      ready_.push_back(place_[node] = shape.graph.input(length(leaves), from_[node].level));
      leaves.push_back(node);
      // Two constants that are equal here may differ in another stage.
      if (from_[node].level != kNumber) is_placed_.add(node);
    } else {
      pending_.push_back(~node);
      const Span<int> operands = from_.operands(node);
      for (int i = operands.size() - 1; i >= 0; --i) pending_.push_back(operands[i]);
    }
  }
  shape.outputs = ready_;
  terms = copy_of(wanted_terms);
  std::sort(terms.begin(), terms.end(), [&](int a, int b) { return place_[a] < place_[b]; });
  terms.erase(std::unique(terms.begin(), terms.end()), terms.end());
  for (const int node : terms) shape.terms.push_back(place_[node]);
}

// Its operands are the last that are ready.
void Scribe::finish(int node) {
  const Node& entry = from_[node];
  const int count = from_.operands(node).size();
  const Span<int> operands = Span<int>(ready_).from(length(ready_) - count);
  if (entry.operation == Operation::call) {
    place_[node] = shape.graph.call(from_.callee(node), operands) - 1;
  } else if (entry.operation == Operation::result) {
    place_[node] = operands[0] + 1 + entry.operand[1];
  } else {
    place_[node] =
        shape.graph.append(entry.operation, operands[0], count > 1 ? operands[1] : kNone);
  }
  is_placed_.add(node);
  ready_.resize(ready_.size() - count);
  ready_.push_back(place_[node]);
}

Ints canonical_order(const Shape& shape) {
  const Graph& graph = shape.graph;
  Colours colours(graph.size());
  Ints ends = shape.outputs;
  for (int node = 0; node < graph.size(); ++node) {
    const Node& entry = graph[node];
    const int detail = entry.operation == Operation::call     ? graph.callee(node).id
                       : entry.operation == Operation::result ? entry.operand[1]
                                                              : entry.level;
    colours[node] = mix(static_cast<int>(entry.operation) << 24, detail);
    if (entry.operation == Operation::input) ends.push_back(node);
  }
  for (const int node : shape.outputs) ++colours[node];

  Ints order = count_up(length(shape.outputs));
  const auto colour_of = [&](int i) { return colours[shape.outputs[i]]; };
  for (int ties = 0; ties < kMostTieBreaks; ++ties) {
    refine(shape, ends, colours);
    std::stable_sort(order.begin(), order.end(),
                     [&](int a, int b) { return colour_of(a) < colour_of(b); });
    const auto tie = std::adjacent_find(order.begin(), order.end(), [&](int a, int b) {
      return colour_of(a) == colour_of(b) && shape.outputs[a] != shape.outputs[b];
    });
    if (tie == order.end()) break;
    ++colours[shape.outputs[*tie]];  // outputs that are still tied are symmetric
  }
  return order;
}

}  // namespace pfm::symbolic
