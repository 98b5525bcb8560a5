// The Gauss-Newton Hessian of a cost, from the squares and products that it adds up.
//
// A term w a b counts as w (a' b'^T + b' a'^T), without the curvature of a and b. That covers sums
// of squares, and quadratic forms of residuals. Any other term keeps its exact Hessian.
#include "symbolic/derivatives.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

constexpr int kDepth = 6;  // to which a factor is searched for a square
constexpr int kMostVisits =
    20;  // times the graph's size; shared sums are visited once for each use
constexpr double kMostProducts = 4e6;

// Whether it looks like a weighted sum of squares: a sum's last terms, or a factor, is one.
bool has_square(const Graph& graph, int node, int depth = kDepth) {
  if (graph.is(node, Op::sq)) return true;
  if (depth == 0) return false;
  const auto [a, b] = graph[node].operand;
  const auto has = [&](int operand) { return has_square(graph, operand, depth - 1); };
  switch (graph[node].operation) {
    case Op::twice:
      return has(a);
    case Op::mul:
      return has(a) || has(b);
    case Op::add:
      return (has(b) && (graph.is(a, Op::add) || has(a))) || (graph.is(b, Op::add) && has(a));
    default:
      return false;
  }
}

struct ResidualProduct {
  int weight, left, right;
};

struct Terms {
  std::vector<ResidualProduct> products;
  Ints others, other_weights;
};

Terms split(Graph& graph, int cost, int total_weight) {
  Terms terms;
  std::int64_t visits = std::int64_t{kMostVisits} * graph.size();
  for (std::vector<std::pair<int, int>> pending{{total_weight, cost}}; !pending.empty(); --visits) {
    const auto [weight, node] = pending.back();
    pending.pop_back();
    const Op operation = graph[node].operation;
    int a = graph[node].operand[0], b = graph[node].operand[1];
    if (!graph.is_active(node) || operation == Op::input) continue;
    if (operation == Op::sq) {
      terms.products.push_back({weight, a, a});
    } else if (operation == Op::neg || operation == Op::twice) {
      pending.emplace_back(graph.apply(operation, weight), a);
    } else if ((operation == Op::add || operation == Op::sub) && visits > 0) {
      pending.emplace_back(weight, a);
      pending.emplace_back(operation == Op::add ? weight : graph.neg(weight), b);
    } else if (operation == Op::div && (has_square(graph, a) || !graph.is_active(b))) {
      pending.emplace_back(graph.div(weight, b), a);
    } else if (operation == Op::mul) {
      if (!graph.is_active(b) || (graph.is_active(a) && has_square(graph, a))) std::swap(a, b);
      if (!graph.is_active(a) || has_square(graph, b)) {
        pending.emplace_back(graph.mul(weight, a),
                             b);  // a weight, even if it varies as a time step may
      } else {
        terms.products.push_back({weight, a, b});
      }
    } else {
      terms.others.push_back(node);
      terms.other_weights.push_back(weight);
    }
  }
  return terms;
}

}  // namespace

std::vector<Entry> Derivatives::gauss_newton(int cost, int weight) {
  const Terms terms = split(graph_, cost, weight);
  std::map<std::pair<int, int>, int> sums;
  const auto add = [&](int i, int j, int node) {
    const auto [sum, is_new] = sums.try_emplace(std::minmax(i, j), node);
    if (!is_new) sum->second = graph_.add(sum->second, node);
  };
  if (!terms.others.empty()) {
    for (const Entry& entry : hessian(terms.others, terms.other_weights))
      add(entry.row, entry.col, entry.node);
  }
  double entries = 0;
  for (const ResidualProduct& product : terms.products) {
    const Parts left = copy_of(tangents_.of(product.left)),
                right = copy_of(tangents_.of(product.right));
    if ((entries += 1.0 * left.size() * right.size()) > kMostProducts) throw TooLarge();
    const bool is_square = product.left == product.right;
    for (const Part a : left) {
      const int weighted =
          graph_.mul(is_square ? graph_.apply(Op::twice, product.weight) : product.weight, a.node);
      for (const Part b : right) {
        if (is_square && b.direction > a.direction) break;
        const int term = graph_.mul(weighted, b.node);
        add(a.direction, b.direction,
            !is_square && a.direction == b.direction ? graph_.apply(Op::twice, term) : term);
      }
    }
  }
  std::vector<Entry> found;
  for (const auto& [place, node] : sums) found.push_back({place.second, place.first, node});
  return found;
}

}  // namespace pfm::symbolic
