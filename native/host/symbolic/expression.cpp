#include "symbolic/expression.hpp"

#include <utility>

#include "symbolic/operators.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

constexpr double kFewestCalls = 4;
constexpr double kSmallest = 40;        // nodes; below that a call is as long as its body
constexpr double kWorthKeeping = 5000;  // nodes, over all calls
// A wider function is better cut into its independent parts, which can share vector lanes, for as
// long as that is quick.
constexpr int kMostArguments = 64;
constexpr double kSlowToWriteOut = 2e6;

bool is_repeated(const Function& function, double uses) {
  return uses >= kFewestCalls && function.has_arithmetic;
}

// A table that is an argument is laid out in memory once, which only the block can do.
bool is_worth_keeping(const Function& function, double uses) {
  const double total = function.size * uses;
  return is_repeated(function, uses) && function.size >= kSmallest && total >= kWorthKeeping &&
         (total > kSlowToWriteOut ||
          (function.inputs <= kMostArguments && !function.reads_given_table));
}

bool is_linear(const Graph& graph, int node) {
  const auto [a, b] = graph[node].operand;
  const Op operation = graph[node].operation;
  if (operation == Op::mul) return graph[a].level == kNumber || graph[b].level == kNumber;
  if (operation == Op::div) return graph[b].level == kNumber;
  return operation == Op::add || operation == Op::sub || operation == Op::neg ||
         operation == Op::twice;
}

// The products with a constant matrix that only add linear terms to the outputs.
std::vector<char> linear_products(const Graph& graph, const std::vector<char>& is_live) {
  std::vector<char> is_inside(graph.size()), is_affine(graph.size()), found(graph.size());
  for (int node = graph.size() - 1; node >= 0; --node) {
    if (!is_live[node] ||
        (!is_inside[node] && (is_linear(graph, node) || graph.is(node, Op::result))))
      continue;
    for (const int operand : graph.operands(node)) is_inside[operand] = true;
  }
  for (int node = 0; node < graph.size(); ++node) {
    const Span<int> operands = graph.operands(node);
    const bool of_affine = std::all_of(operands.begin(), operands.end(),
                                       [&](int argument) { return is_affine[argument]; });
    is_affine[node] =
        !graph.varies(node) || graph.is(node, Op::input) || (of_affine && is_linear(graph, node));
    if (!graph.is(node, Op::call) || !graph.varies(node) || !of_affine || is_inside[node]) continue;
    const auto* product = dynamic_cast<const Operator*>(&graph.callee(node));
    found[node] = product && product->is_constant_product();
  }
  return found;
}

}  // namespace

Expression::Expression(Library& library, const Callee& function, int variables, bool may_lift)
    : graph(library, Graph::kFixed) {
  const auto add_inputs = [&] {
    for (int i = 0; i < function.inputs; ++i) graph.input(i, i < variables ? kActive : kParametric);
  };
  add_inputs();
  outputs = Writer(graph, Writer::kBlock, choose_kept({{&function, 1}}, is_repeated))
                .call(function, count_up(function.inputs));

  // The chains show only while small functions are still calls, so those are written out later.
  if (graph.has_calls()) {
    const Graph calls = std::exchange(graph, Graph(library, Graph::kFixed));
    add_inputs();
    const std::vector<char> is_live = calls.cone(outputs),
                            is_linear = linear_products(calls, is_live);
    const Ints states = may_lift ? find_chain_states(calls, is_live) : Ints{};
    Writer writer(graph, Writer::kBlock, choose_kept(uses_in(calls, is_live), is_worth_keeping));
    Ints image = count_up(calls.size());
    auto state = states.begin();
    for (int node = 0; node < calls.size(); ++node) {
      if (is_live[node] && is_linear[node]) {
        Ints vector = copy_of(calls.operands(node));
        for (int& entry : vector) entry = image[entry];
        const Ints sums =
            static_cast<const Operator&>(calls.callee(node)).apply(graph, {}, vector, false, true);
        std::copy(sums.begin(), sums.end(), image.begin() + node + 1);
      } else if (is_live[node]) {
        writer.copy_node(calls, node, image);
      }
      if (state == states.end() || *state != node) continue;
      ++state;
      if (!graph.is_active(image[node]) || graph.is(image[node], Op::input)) continue;
      definitions.push_back(image[node]);
      lifted.push_back(image[node] = graph.input(function.inputs + length(lifted), kActive));
    }
    for (int& output : outputs) output = image[output];
    for (int i = 0; i < length(lifted); ++i)
      outputs.push_back(graph.append(Op::sub, lifted[i], definitions[i]));
  }

  readers.resize(graph.size());
  for (const int output : outputs) ++readers[output];
  for (int node = graph.size() - 1; node >= 0; --node) {
    if (readers[node] == 0) continue;
    for (const int operand : graph.operands(node)) ++readers[operand];
  }
}

int Expression::append(Operation operation, int a, int b) {
  ++readers[a];
  if (b != kNone) ++readers[b];
  readers.push_back(0);
  return graph.append(operation, a, b);
}

int Expression::number(double value) {
  const int node = graph.number(value);
  readers.resize(graph.size());
  return node;
}

}  // namespace pfm::symbolic
