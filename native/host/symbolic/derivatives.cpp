// Reverse mode, the Hessian as forward over reverse, and the choice of mode for a Jacobian.
#include "symbolic/derivatives.hpp"

#include <utility>

#include "symbolic/guards.hpp"
#include "symbolic/operators.hpp"
#include "symbolic/partials.hpp"

namespace pfm::symbolic {
namespace {

// Nonzero derivatives, over all nodes. Beyond the first, or beyond the second with many variables,
// CasADi's matrix operations are the better tool, and its estimate can refuse a Hessian quickly.
constexpr double kMostWork = 4e6, kMostDenseWork = 3e5;
constexpr int kManyVariables = 400;
constexpr int kSample = 64;

class Reverse {
 public:
  // With `tangents`, it differentiates the sweep that gave `adjoints`.
  Reverse(Graph& graph, int nodes, Tangents* tangents = nullptr, const Ints* adjoints = nullptr)
      : graph_(graph), tangents_(tangents), adjoints_(adjoints), last_(nodes, kNone), sum_(graph) {}

  void add(int node, Part part) {
    if (!graph_.is_active(node) || graph_.equals(part.node, 0)) return;
    int link = free_;
    link == kNone ? (link = length(links_), links_.push_back({}))
                  : void(free_ = links_[link].earlier);
    links_[link] = {part, last_[node]};
    last_[node] = link;
  }

  // Calls found(node, parts) for each node that has any.
  template <typename Found>
  void sweep(Found found) {
    Parts parts;
    for (int node = length(last_) - 1; node >= 0; --node) {
      const Operation operation = graph_[node].operation;
      if (!graph_.is_active(node) || operation == Operation::result) continue;
      if (operation == Operation::call) {
        std::vector<Parts> of_results(graph_.callee(node).outputs);
        for (int i = 0; i < length(of_results) && node + 1 + i < length(last_); ++i) {
          if (collect(node + 1 + i, of_results[i])) found(node + 1 + i, of_results[i]);
        }
        pass_through_call(node, of_results);
        continue;
      }
      if (collect(node, parts)) found(node, parts);
      if (operation != Operation::input && (!parts.empty() || adjoint(node) != kNone))
        pass_through(node, parts);
    }
  }

 private:
  struct Link {
    Part part;
    int earlier;
  };

  int adjoint(int node) const {
    return adjoints_ && node < length(last_) ? (*adjoints_)[node] : kNone;
  }

  bool collect(int node, Parts& parts) {
    parts.clear();
    for (int link = last_[node]; link != kNone;) {
      parts.push_back(links_[link].part);
      const int earlier = std::exchange(links_[link].earlier, free_);
      free_ = std::exchange(link, earlier);
    }
    for (; !parts.empty(); parts.pop_back()) sum_.add(parts.back());
    sum_.finish(parts);
    return !parts.empty();
  }

  // Adds factor times the tangent of `from`.
  void add_curvature(int to, int factor, int from) {
    for (const Part part : tangents_->of(from))
      add(to, {part.direction, guarded_product(graph_, factor, part.node)});
  }

  void pass_through(int node, const Parts& parts) {
    const Node entry = graph_[node];
    for (int side = 0; side < 2 && entry.operand[side] != kNone; ++side) {
      const int operand = entry.operand[side];
      if (!graph_.is_active(operand) || !has_derivative(entry.operation, side)) continue;
      const Factor factor(graph_, node, side);
      for (const Part part : parts) add(operand, {part.direction, factor(part.node)});
      if (adjoint(node) == kNone || factor.is_mask || !graph_.is_active(factor.value)) continue;
      const int second = second_partial(graph_, node, factor.value);
      second == kNone
          ? add_curvature(operand, adjoint(node), factor.value)
          : add_curvature(operand, guarded_product(graph_, adjoint(node), second), operand);
    }
  }

  void pass_through_call(int call, const std::vector<Parts>& of_results) {
    const Callee& callee = graph_.callee(call);
    const Ints arguments = copy_of(graph_.operands(call));
    const bool has_parts = std::any_of(of_results.begin(), of_results.end(),
                                       [](const Parts& parts) { return !parts.empty(); });
    if (const auto* linear = dynamic_cast<const Operator*>(&callee)) {
      if (!has_parts) return;
      const int* argument = linear->vectors_among(arguments).begin();
      for (const Parts& parts : linear->apply_to_parts(graph_, arguments, of_results, true)) {
        for (const Part part : parts) add(*argument, part);
        ++argument;
      }
      return;
    }
    const auto& smooth = dynamic_cast<const Smooth&>(callee);
    if (has_parts) {
      const Partials& jacobian = smooth.jacobian();
      const Ints values = partials_at(graph_, jacobian, arguments);
      for (int e = 0; e < length(values); ++e) {
        for (const Part part : of_results[jacobian.row[e]]) {
          add(arguments[jacobian.col[e]],
              {part.direction, guarded_product(graph_, values[e], part.node)});
        }
      }
    }
    Ints uses, with_weights = arguments;
    for (int result = call + 1; result <= call + callee.outputs; ++result) {
      const int weight = adjoint(result);
      uses.push_back(weight == kNone              ? Smooth::kUnused
                     : is_guarded(graph_, weight) ? Smooth::kGuarded
                                                  : Smooth::kUsed);
      with_weights.push_back(weight == kNone ? graph_.number(0) : weight);
    }
    if (largest(uses) == Smooth::kUnused) return;
    const Partials& hessian = smooth.hessian(uses);
    const Ints values = partials_at(graph_, hessian, with_weights);
    const int condition = common_guard(graph_, Span<int>(with_weights).from(length(arguments)));
    for (int e = 0; e < length(values); ++e) {
      const int a = arguments[hessian.row[e]], b = arguments[hessian.col[e]];
      const int entry = guarded(graph_, condition, values[e]);
      add_curvature(a, entry, b);
      if (hessian.row[e] != hessian.col[e]) add_curvature(b, entry, a);
    }
  }

  Graph& graph_;
  Tangents* const tangents_;
  const Ints* const adjoints_;
  Ints last_;  // for each node, a list of the parts that have reached it
  std::vector<Link> links_;
  int free_ = kNone;
  Accumulator sum_;
};

// Estimates the nonzero derivatives of the counted nodes, from a sample of the directions.
double work_of_sweep(const Graph& graph, const Ints& seeds, const std::vector<char>& is_counted,
                     bool is_forward) {
  const int count = length(is_counted), sample = std::min(kSample, length(seeds));
  std::vector<std::uint64_t> reach(count);
  for (int bit = 0; bit < sample; ++bit)
    reach[seeds[std::int64_t{bit} * length(seeds) / sample]] |= std::uint64_t{1} << bit;
  double work = 0;
  for (int i = 0; i < count; ++i) {
    const int node = is_forward ? i : count - 1 - i;
    if (!is_counted[node] || !graph.is_active(node)) continue;
    for (const int operand : graph.operands(node)) {
      is_forward ? reach[node] |= reach[operand] : reach[operand] |= reach[node];
    }
    work += __builtin_popcountll(reach[node]);
  }
  return work * length(seeds) / std::max(sample, 1);
}

// The nodes whose tangents a Hessian needs.
std::vector<char> under_curvature(const Graph& graph, const Ints& outputs) {
  const std::vector<char> is_live = graph.cone(outputs);
  Ints roots;
  for (int node = 0; node < graph.size(); ++node) {
    if (is_live[node] && graph.is_active(node) && !is_piecewise_linear(graph, node))
      roots.push_back(node);
  }
  return graph.cone(roots);
}

// Of each node up to the last output, or kNone.
Ints adjoints_of(Graph& graph, const Ints& outputs, const Ints& weights,
                 Tangents* tangents = nullptr, const Ints* first = nullptr) {
  Ints adjoints(largest(outputs) + 1, kNone);
  Reverse sweep(graph, length(adjoints), tangents, first);
  for (int i = 0; i < length(outputs); ++i) sweep.add(outputs[i], {0, weights[i]});
  sweep.sweep([&](int node, const Parts& parts) { adjoints[node] = parts[0].node; });
  return adjoints;
}

Parts unit_seeds(Graph& graph, int count) {
  Parts seeds;
  for (int i = 0; i < count; ++i) seeds.push_back({i, graph.number(1)});
  return seeds;
}

std::vector<Entry> sorted_by(std::vector<Entry> entries, int Entry::* key) {
  std::stable_sort(entries.begin(), entries.end(),
                   [&](const Entry& a, const Entry& b) { return a.*key < b.*key; });
  return entries;
}

}  // namespace

Derivatives::Derivatives(Graph& graph, Ints variables)
    : graph_(graph),
      variables_(std::move(variables)),
      tangents_(graph, variables_, unit_seeds(graph, length(variables_))) {}

int Derivatives::column_of(int variable) const {
  return std::lower_bound(variables_.begin(), variables_.end(), variable) - variables_.begin();
}

std::vector<Entry> Derivatives::jacobian(const Ints& outputs) {
  const std::vector<char> is_live = graph_.cone(outputs);
  const double forward = work_of_sweep(graph_, variables_, is_live, true);
  const double reverse = work_of_sweep(graph_, outputs, is_live, false);
  if (std::min(forward, reverse) > kMostWork) throw TooLarge();
  std::vector<Entry> entries;
  if (0.8 * forward <= reverse) {
    for (int i = 0; i < length(outputs); ++i) {
      for (const Part part : tangents_.of(outputs[i]))
        entries.push_back({i, part.direction, part.node});
    }
    return sorted_by(std::move(entries), &Entry::col);
  }
  Reverse sweep(graph_, largest(outputs) + 1);
  for (int i = 0; i < length(outputs); ++i) sweep.add(outputs[i], {i, graph_.number(1)});
  sweep.sweep([&](int node, const Parts& parts) {
    if (!graph_.is(node, Operation::input)) return;
    for (const Part part : parts) entries.push_back({part.direction, column_of(node), part.node});
  });
  return sorted_by(std::move(entries), &Entry::row);
}

double Derivatives::hessian_work(const Ints& outputs) const {
  return work_of_sweep(graph_, variables_, under_curvature(graph_, outputs), true);
}

std::vector<Entry> Derivatives::hessian(const Ints& outputs, const Ints& weights) {
  const double work = hessian_work(outputs);
  if (work > (length(variables_) > kManyVariables ? kMostDenseWork : kMostWork)) throw TooLarge();

  const Ints adjoints = adjoints_of(graph_, outputs, weights);
  std::vector<Entry> entries;
  Ints partners(variables_.size());
  Reverse(graph_, length(adjoints), &tangents_, &adjoints).sweep([&](int node, const Parts& parts) {
    if (!graph_.is(node, Operation::input)) return;
    const int row = column_of(node);
    partners[row] = length(parts);
    for (const Part part : parts) entries.push_back({row, part.direction, part.node});
  });
  // Of two mirrored entries, the one along the busier variable stays: then fewer directions do.
  const auto is_mirror = [&](const Entry& entry) {
    return std::pair(partners[entry.col], -entry.col) < std::pair(partners[entry.row], -entry.row);
  };
  entries.erase(std::remove_if(entries.begin(), entries.end(), is_mirror), entries.end());
  return sorted_by(std::move(entries), &Entry::col);
}

Directional along_direction(Graph& graph, const Ints& variables, const Ints& outputs,
                            const Ints& weights, const Parts& of_variables,
                            const Ints& of_weights) {
  const auto at_variables = [&](const Ints& adjoints) {
    Ints nodes;
    for (const int node : variables)
      nodes.push_back(node < length(adjoints) ? adjoints[node] : kNone);
    return nodes;
  };
  const Ints adjoints = adjoints_of(graph, outputs, weights);
  Directional found{at_variables(adjoints), {}, {}};
  if (of_weights.empty()) return found;
  Tangents tangents(graph, variables, of_variables);
  found.product = at_variables(adjoints_of(graph, outputs, of_weights, &tangents, &adjoints));
  for (const int output : outputs) {
    const Span<Part> parts = tangents.of(output);
    found.tangents.push_back(parts.empty() ? kNone : parts[0].node);
  }
  return found;
}

}  // namespace pfm::symbolic
