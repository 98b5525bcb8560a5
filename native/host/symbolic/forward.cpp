// Forward mode, and what reverse mode shares with it.
#include "symbolic/derivatives.hpp"
#include "symbolic/guards.hpp"
#include "symbolic/operators.hpp"
#include "symbolic/partials.hpp"

namespace pfm::symbolic {
namespace {

constexpr int kMostParts = 1 << 25;

}  // namespace

Ints nodes_of(const std::vector<Entry>& entries) {
  Ints nodes;
  for (const Entry& entry : entries) nodes.push_back(entry.node);
  return nodes;
}

Ints partials_at(Graph& graph, const Partials& partials, const Ints& arguments) {
  Ints nodes;
  const int first =
      largest(partials.result, kNone) == kNone ? 0 : graph.call(*partials.callee, arguments);
  for (int e = 0; e < length(partials.result); ++e) {
    const int weight = graph.number(partials.weight[e]);
    const int result = partials.result[e] == kNone ? kNone : first + partials.result[e];
    const int entry = result == kNone ? weight : graph.mul(weight, result);
    nodes.push_back(partials.is_guarded[e] ? guarded(graph, result, entry) : entry);
  }
  return nodes;
}

Factor::Factor(Graph& graph, int node, int side)
    : is_mask(graph.is(node, Operation::if_else_zero)),
      value(is_mask ? graph[node].operand[0] : partial(graph, node, side)),
      graph_(graph) {}

int Factor::operator()(int change) const {
  return is_mask ? guarded(graph_, value, change) : guarded_product(graph_, value, change);
}

void Accumulator::add(Part part) {
  if (part.direction >= length(sums_)) sums_.resize(part.direction + 1, kNone);
  int& sum = sums_[part.direction];
  if (sum == kNone) used_.push_back(part.direction);
  sum = sum == kNone ? part.node : guarded_sum(graph_, sum, part.node);
}

void Accumulator::finish(Parts& out) {
  if (!std::is_sorted(used_.begin(), used_.end())) std::sort(used_.begin(), used_.end());
  for (const int direction : used_) {
    if (!graph_.equals(sums_[direction], 0)) out.push_back({direction, sums_[direction]});
    sums_[direction] = kNone;
  }
  used_.clear();
  if (length(out) > kMostParts) throw TooLarge();
}

Tangents::Tangents(Graph& graph, const Ints& variables, const Parts& seeds)
    : graph_(graph), ranges_(graph.size()), parts_(seeds), sum_(graph) {
  for (int i = 0; i < length(variables); ++i) ranges_[variables[i]] = {i, 1};
}

bool Tangents::is_known(int node) {
  if (!graph_.is_active(node)) return true;
  if (node >= length(ranges_)) ranges_.resize(graph_.size());
  return ranges_[node].first != kNone;
}

Span<Part> Tangents::known(int node) const {
  return graph_.is_active(node)
             ? Span<Part>(parts_.data() + ranges_[node].first, ranges_[node].count)
             : Span<Part>();
}

Span<Part> Tangents::of(int root) {
  for (pending_.push_back(root); !pending_.empty();) {
    const int node = pending_.back(), waiting = length(pending_);
    if (!is_known(node)) {
      const Span<int> operands = graph_.operands(node);
      for (int side = 0; side < operands.size(); ++side) {
        if (has_derivative(graph_[node].operation, side) && !is_known(operands[side]))
          pending_.push_back(operands[side]);
      }
      if (length(pending_) > waiting) continue;
      graph_.is(node, Operation::call) ? find_for_call(node) : find(node);
    }
    pending_.pop_back();
  }
  return known(root);
}

void Tangents::close(int node, int first) {
  if (node >= length(ranges_)) ranges_.resize(graph_.size());
  ranges_[node] = {first, length(parts_) - first};
}

void Tangents::find(int node) {
  const Node entry = graph_[node];
  for (int side = 0; side < 2 && entry.operand[side] != kNone; ++side) {
    if (!has_derivative(entry.operation, side) || known(entry.operand[side]).empty()) continue;
    const Factor factor(graph_, node, side);
    for (const Part part : known(entry.operand[side]))
      sum_.add({part.direction, factor(part.node)});
  }
  const int first = length(parts_);
  sum_.finish(parts_);
  close(node, first);
}

void Tangents::find_for_call(int call) {
  const Callee& callee = graph_.callee(call);
  const Ints arguments = copy_of(graph_.operands(call));
  close(call, length(parts_));
  if (const auto* linear = dynamic_cast<const Operator*>(&callee)) {
    std::vector<Parts> given;
    for (const int node : linear->vectors_among(arguments)) given.push_back(copy_of(known(node)));
    int result = call;
    for (const Parts& parts : linear->apply_to_parts(graph_, arguments, given, false)) {
      extend(parts_, parts);
      close(++result, length(parts_) - length(parts));
    }
    return;
  }
  const Partials& jacobian = dynamic_cast<const Smooth&>(callee).jacobian();
  const Ints values = partials_at(graph_, jacobian, arguments);
  const Lists rows = group(callee.outputs, length(values), [&](int e) { return jacobian.row[e]; });
  for (int i = 0; i < callee.outputs; ++i) {
    for (const int e : rows[i]) {
      for (const Part part : known(arguments[jacobian.col[e]]))
        sum_.add({part.direction, guarded_product(graph_, values[e], part.node)});
    }
    const int first = length(parts_);
    sum_.finish(parts_);
    close(call + 1 + i, first);
  }
}

}  // namespace pfm::symbolic
