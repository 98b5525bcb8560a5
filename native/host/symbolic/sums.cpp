#include "symbolic/sums.hpp"

#include <cmath>

namespace pfm::symbolic {
namespace {

using Op = Operation;

constexpr int kLongSum = 24;  // terms; a sum this long probably runs over the horizon
constexpr int kShortSum = 4, kMostFactors = 3;
constexpr double kMostWeight = 1e100;  // further factors could overflow where the user's don't

struct Summands {
  int count = 0;
  int node[2] = {};
  double weight[2] = {};
};

// The node as a sum of other nodes with constant weights, if it is one.
Summands summands_of(const Graph& graph, int node) {
  const auto [a, b] = graph[node].operand;
  const auto scaled = [](int part, double factor) { return Summands{1, {part}, {factor}}; };
  const auto is_factor = [&](int candidate) {
    return graph[candidate].level == kNumber && graph.value(candidate) != 0;
  };
  // clang-format off
  switch (graph[node].operation) {
    case Op::add: return {2, {a, b}, {1, 1}};
    case Op::sub: return {2, {a, b}, {1, -1}};
    case Op::neg: return scaled(a, -1);
    case Op::twice: return scaled(a, 2);
    case Op::div: return is_factor(b) ? scaled(a, 1 / graph.value(b)) : Summands{};
    case Op::mul:
      return is_factor(a) ? scaled(b, graph.value(a)) : is_factor(b) ? scaled(a, graph.value(b)) : Summands{};
    default: return {};
  }
  // clang-format on
}

bool takes_operand(Op step) { return step == Op::input || step == Op::mul || step == Op::div; }
bool is_sum(Op step) { return step == Op::add || step == Op::sub; }

class Splitter {
 public:
  explicit Splitter(Expression& expression)
      : expression_(expression), graph_(expression.graph), budget_(8.0 * graph_.size()) {}

  void split(int output, bool needs_value) {
    formula_.clear();
    weights_.clear();
    operands_.clear();
    opened_.clear();
    for (pending_.push_back({1, expression_.outputs[output], 0, {}}); !pending_.empty();) {
      const Visit visit = pending_.back();
      pending_.pop_back();
      --budget_;
      if (!open(visit)) add_term(output, visit);
    }
    if (needs_value) add_value(output);
  }

  Sums sums;

 private:
  // The factors are products or quotients whose other operand is being distributed over the node.
  struct Visit {
    double weight;
    int node, factor_count;
    struct {
      Op operation;
      int node;
    } factors[kMostFactors];
  };

  // How many terms the node has, counted no further than kLongSum.
  int terms_in(int root) {
    lengths_.resize(graph_.size());
    if (lengths_[root]) return lengths_[root];
    int count = 0, waiting = 1, stack[kLongSum + 1] = {root};
    while (waiting > 0 && count + waiting < kLongSum) {
      const Summands parts = summands_of(graph_, stack[--waiting]);
      count += parts.count == 0;
      for (int i = 0; i < parts.count; ++i) stack[waiting++] = parts.node[i];
    }
    return lengths_[root] = count + waiting;
  }

  // Going into shared sums repeats work, without limit in the worst case.
  bool is_worth_opening(int node) {
    if (budget_ <= 0) return false;
    opened_.grow(graph_.size());
    return terms_in(node) <= kShortSum || (terms_in(node) >= kLongSum && opened_.add(node));
  }

  // Whether a sum is a short difference or offset, which no factor may be spread over.
  bool may_cancel(int node) {
    const auto is_leaf = [&](int part) {
      return !graph_.varies(part) || graph_.is(part, Op::input);
    };
    const auto [a, b] = graph_[node].operand;
    return (is_leaf(a) || is_leaf(b) || graph_.is(node, Op::sub)) && terms_in(node) <= kShortSum;
  }

  // Opens (a sum over the horizon) times or over something.
  bool distribute(Visit visit) {
    const Node entry = graph_[visit.node];
    const int orders = entry.operation == Op::mul ? 2 : entry.operation == Op::div;
    for (int side = 0; side < orders && visit.factor_count < kMostFactors; ++side) {
      const int sum = entry.operand[side], other = entry.operand[1 - side];
      if (graph_.varies(sum) && expression_.readers[sum] == 1 && terms_in(sum) >= kLongSum &&
          terms_in(other) < kLongSum) {
        visit.node = sum;
        visit.factors[visit.factor_count++] = {entry.operation, other};
        pending_.push_back(visit);
        return true;
      }
    }
    return false;
  }

  bool open(const Visit& visit) {
    const int node = visit.node;
    const Node entry = graph_[node];
    if (!graph_.varies(node)) return false;
    const Summands parts = summands_of(graph_, node);
    if (parts.count == 0) return distribute(visit);
    if (expression_.readers[node] > 1 && !is_worth_opening(node)) return false;
    if (parts.count == 1) {
      const double size = std::abs(visit.weight * parts.weight[0]);
      if (!(size > 1 / kMostWeight && size < kMostWeight)) return false;
      if (takes_operand(entry.operation))
        operands_.push_back(entry.operand[entry.operand[0] == parts.node[0]]);
    } else if (visit.factor_count && may_cancel(node)) {
      return false;
    }
    for (int i = parts.count - 1; i >= 0; --i) {
      Visit& next = pending_.emplace_back(visit);
      next.weight *= parts.weight[i];
      next.node = parts.node[i];
    }
    formula_.push_back(entry.operation);
    weights_.push_back(visit.weight);
    return true;
  }

  void add_term(int output, const Visit& visit) {
    int node = visit.node;
    for (int i = visit.factor_count - 1; i >= 0; --i)
      node = expression_.append(visit.factors[i].operation, node, visit.factors[i].node);
    formula_.push_back(Op::input);
    weights_.push_back(visit.weight);
    operands_.push_back(node);
    if (graph_[node].level == kParametric) sums.parametric.push_back({output, node, visit.weight});
    if (graph_.varies(node))
      (graph_.is(node, Op::input) ? sums.linear : sums.nonlinear)
          .push_back({output, node, visit.weight});
  }

  // Steps [start, end) of the formula, with the operands [first, last).
  struct Piece {
    int terms, start, end, first, last;
  };

  void add_piece(int output, const Piece& piece) {
    FormulaUses& uses =
        sums.formulas[Formula(formula_.begin() + piece.start, formula_.begin() + piece.end)];
    uses.outputs.push_back(output);
    uses.weights.push_back(weights_[piece.start]);
    extend(uses.operands, Span<int>(operands_).part(piece.first, piece.last - piece.first));
  }

  void add_value(int output) {
    const int steps = length(formula_),
              terms = std::count(formula_.begin(), formula_.end(), Op::input);
    // With one rounding at most, it comes out the same as a weighted sum.
    if (steps <= terms + 1 && formula_[0] != Op::div) {
      for (int i = terms; i > 0; --i)
        sums.plain.push_back({output, operands_[length(operands_) - i], weights_[steps - i]});
    } else if (terms < kLongSum) {
      add_piece(output, {terms, 0, steps, 0, length(operands_)});
    } else {
      add_short_pieces(output);
    }
  }

  // The largest parts of a long sum that are not long.
  void add_short_pieces(int output) {
    std::vector<Piece> parts;
    for (int step = length(formula_) - 1, operand = length(operands_); step >= 0; --step) {
      operand -= takes_operand(formula_[step]);
      if (formula_[step] == Op::input) parts.push_back({1, step, step + 1, operand, operand + 1});
      if (is_sum(formula_[step])) {
        const Piece left = parts.back(), right = parts[parts.size() - 2];
        parts.pop_back();
        parts.back().terms += left.terms;
        for (const Piece& piece : {right, left}) {
          if (parts.back().terms < kLongSum || piece.terms >= kLongSum) continue;
          piece.terms == 1
              ? sums.plain.push_back({output, operands_[piece.last - 1], weights_[piece.end - 1]})
              : add_piece(output, piece);
        }
      }
      parts.back().start = step;
      parts.back().first = operand;
    }
  }

  Expression& expression_;
  const Graph& graph_;
  double budget_;  // visits
  Marks opened_;   // for this output
  std::vector<std::uint8_t> lengths_;
  std::vector<Visit> pending_;
  Formula formula_;
  Reals weights_;  // what multiplies each of the formula's steps in the end
  Ints operands_;
};

}  // namespace

Sums split_into_sums(Expression& expression) {
  Splitter splitter(expression);
  const int count = length(expression.outputs);
  for (int output = 0; output < count; ++output)
    splitter.split(output, output < count - length(expression.lifted));
  return std::move(splitter.sums);
}

}  // namespace pfm::symbolic
