#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

// Nodes times variables. Below it a kernel is differentiated in a few hundredths of a second.
// It may have many routines, so each gets less.
constexpr double kWorthWritingOut = 60000, kWorthWritingOutInRoutine = 12000;
constexpr double kSmallestRoutine = 64;  // nodes

bool is_kink(Operation operation) {
  const bool is_test = operation >= Operation::fabs && operation <= Operation::fetch;
  return is_test || (operation >= Operation::sign && operation <= Operation::remainder);
}

}  // namespace

Function::Function(Graph body, int arguments, Ints results)
    : Callee(arguments, length(results)), graph(std::move(body)), roots(std::move(results)) {
  size = 0;
  for (int node = inputs; node < graph.size(); ++node) {
    const Operation operation = graph[node].operation;
    has_kinks |= is_kink(operation);
    graph.library().has_guards |= operation == Operation::if_else_zero;
    size += operation > Operation::input && operation < Operation::frozen;
  }
  has_arithmetic = size > 0;
  for (const auto& [callee, count] : uses_in(graph, std::vector<char>(graph.size(), true))) {
    add_uses(*callee, count);
    reads_given_table |= callee->reads_given_table;
  }
}

void Function::write(Writer& writer, Span<int> arguments, int* results) const {
  if (!writer.kept.count(this)) {
    Ints wanted = roots;
    for (const Signal& signal : signals) wanted.push_back(signal.node);
    const Ints copies = writer.copy(graph, arguments, wanted);
    std::copy_n(copies.begin(), outputs, results);
    for (int i = 0; writer.scope == Writer::kKernel && i < length(signals); ++i)
      writer.signals.push_back({copies[outputs + i], signals[i].kind});
  } else if (writer.scope == Writer::kBlock) {
    Callee::write(writer, arguments, results);
  } else {
    specialise(graph.library(), *this, activity_of(writer.graph, arguments))
        .write(writer, arguments, results);
  }
}

Graph make_draft(Library& library, int inputs, Graph::Sharing sharing) {
  Graph graph(library, sharing);
  for (int i = 0; i < inputs; ++i) graph.input(i, kActive);
  return graph;
}

Uses uses_in(const Graph& graph, const std::vector<char>& is_live) {
  std::map<int, int> counts;
  for (int node = 0; graph.has_calls() && node < graph.size(); ++node) {
    if (graph.is(node, Operation::call) && is_live[node]) ++counts[graph.callee(node).id];
  }
  Uses uses;
  for (const auto& [id, count] : counts) uses.emplace_back(&graph.library().callee(id), count);
  return uses;
}

Kept choose_kept(const Uses& uses, const std::function<bool(const Function&, double)>& stays) {
  std::map<int, std::pair<const Callee*, double>, std::greater<>> pending;
  const auto add = [&](const Uses& more, double times) {
    for (const auto& [callee, count] : more) {
      pending.try_emplace(callee->id, callee, 0).first->second.second += times * count;
    }
  };
  add(uses, 1);
  Kept kept;
  for (; !pending.empty(); pending.erase(pending.begin())) {
    const auto [callee, count] = pending.begin()->second;
    const auto* function = dynamic_cast<const Function*>(callee);
    function&& stays(*function, count) ? void(kept.insert(callee)) : add(callee->uses, count);
  }
  return kept;
}

Kept kept_in_kernel(const Uses& uses, int variables, bool is_routine) {
  double size = 0;
  for (const auto& [callee, count] : uses) size += count * callee->size;
  if (size * std::max(variables, 1) <= (is_routine ? kWorthWritingOutInRoutine : kWorthWritingOut))
    return {};
  return choose_kept(uses, [&](const Function& function, double count) {
    const double jacobian =
        1.0 * std::min(function.inputs, variables + function.outputs) * function.outputs;
    return count > 1 && function.size >= std::max(kSmallestRoutine, jacobian / 2);
  });
}

void Writer::copy_node(const Graph& from, int node, Ints& image) {
  const Node& entry = from[node];
  switch (entry.operation) {
    case Operation::input:
    case Operation::result:
      break;
    case Operation::constant:
      image[node] = graph.number(from.value(node));
      break;
    case Operation::call: {
      Ints arguments = copy_of(from.operands(node));
      for (int& argument : arguments) argument = image[argument];
      from.callee(node).write(*this, arguments, image.data() + node + 1);
      break;
    }
    default:
      image[node] = graph.apply(entry.operation, image[entry.operand[0]],
                                entry.operand[1] == kNone ? kNone : image[entry.operand[1]]);
  }
}

Ints Writer::copy(const Graph& from, Span<int> arguments, Span<int> roots) {
  Ints image(from.size(), kNone), copies;
  for (int node = 0; node < from.size(); ++node) {
    if (from.is(node, Operation::input)) image[node] = arguments[from[node].operand[0]];
    copy_node(from, node, image);
  }
  for (const int root : roots) copies.push_back(image[root]);
  return copies;
}

Ints Writer::call(const Callee& callee, Span<int> arguments) {
  Ints results(callee.outputs);
  callee.write(*this, arguments, results.data());
  return results;
}

Ints activity_of(const Graph& graph, Span<int> nodes) {
  Ints is_active;
  for (const int node : nodes) is_active.push_back(graph.is_active(node));
  return is_active;
}

Body::Body(Library& library, const Callee& callee, const Ints& is_active)
    : graph(library, Graph::kAll), inputs(callee.inputs) {
  for (int i = 0; i < inputs; ++i) {
    graph.input(i, is_active[i] ? kActive : kFrozen);
    if (is_active[i]) variables.push_back(i);
  }
  outputs = Writer(graph, Writer::kKernel, kept_in_kernel({{&callee, 1}}, length(variables), true))
                .call(callee, count_up(inputs));
}

Ints Body::add_inputs(int count) {
  Ints nodes;
  for (int i = 0; i < count; ++i) nodes.push_back(graph.input(inputs++, kFrozen));
  return nodes;
}

}  // namespace pfm::symbolic
