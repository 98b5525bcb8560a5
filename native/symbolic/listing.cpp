#include "symbolic/listing.hpp"

#include <cmath>

namespace pfm::symbolic {
namespace {

using evaluation::Listing;
using Op = Operation;

constexpr double kMostWeight = 1e100;  // further factors could overflow where the user's don't
constexpr int kRoutineUses = 100;      // a guess, to rank it among the kernels

// Goes depth first from each output in turn, which keeps few values alive.
class Scheduler {
 public:
  // Without `used_inputs`, input i is at place i of the frame.
  Scheduler(const Graph& graph, const Ints& outputs, int inputs, Ints* used_inputs)
      : graph_(graph), readers_(largest(outputs) + 1), register_(readers_.size(), kNone) {
    for (const int node : outputs) ++readers_[node];
    for (int node = length(readers_) - 1; node >= 0; --node) {
      if (readers_[node] == 0) continue;
      for (const int operand : graph.operands(node)) ++readers_[operand];
      inputs += used_inputs && graph.is(node, Op::input);
    }
    used_inputs_ = used_inputs;
    listing.inputs = inputs;
    listing.outputs = length(outputs);
    listing.calls_at = inputs + (used_inputs ? 0 : listing.outputs);
    for (int i = 0; i < length(outputs); ++i) {
      compute(outputs[i]);
      const int from = read(outputs[i]);
      listing.code.push_back({Op::output, i, from, from});
    }
  }

  Listing listing;

 private:
  void compute(int root) {
    for (pending_.push_back(root); !pending_.empty();) {
      const int node = pending_.back();
      pending_.pop_back();
      if (node < 0) {
        emit(~node);
      } else if (register_[node] == kNone) {
        // A result is there once its call is.
        if (!graph_.is(node, Op::result)) pending_.push_back(~node);
        const Span<int> operands = graph_.operands(node);
        for (int i = operands.size() - 1; i >= 0; --i) pending_.push_back(operands[i]);
      }
    }
  }

  void emit(int node) {
    const Node& own = graph_[node];
    if (own.operation == Op::call) return emit_call(node);
    int a = own.operand[0], b;
    if (own.operation == Op::constant) {
      a = b = length(listing.constants);
      listing.constants.push_back(graph_.value(node));
    } else if (own.operation == Op::input) {
      if (used_inputs_) used_inputs_->push_back(a), a = length(*used_inputs_) - 1;
      b = a;
    } else {
      a = read(a);
      b = own.operand[1] == kNone ? a : read(own.operand[1]);
    }
    listing.code.push_back({own.operation, allocate(node), a, b});
  }

  void emit_call(int node) {
    const auto& callee = dynamic_cast<const Primitive&>(graph_.callee(node));
    evaluation::Program& program = *graph_.library().program;
    const int routine = callee.routine(program);
    listing.call_room = std::max({listing.call_room, program.frame_size(routine), std::size_t{1}});
    int place = listing.calls_at;
    for (const int argument : graph_.operands(node)) {
      const int from = read(argument);
      listing.code.push_back({Op::pass, place++, from, from});
    }
    listing.code.push_back({Op::invoke, 0, routine, listing.calls_at});
    register_[node] = 0;
    for (int i = 1; i <= callee.outputs && node + i < length(readers_); ++i, ++place) {
      if (readers_[node + i]) listing.code.push_back({Op::take, allocate(node + i), place, place});
    }
  }

  int read(int node) {
    if (--readers_[node] == 0) free_.push_back(register_[node]);
    return register_[node];
  }

  int allocate(int node) {
    if (free_.empty()) free_.push_back(listing.registers++);
    register_[node] = free_.back();
    free_.pop_back();
    return register_[node];
  }

  const Graph& graph_;
  Ints readers_, register_, free_, pending_;
  Ints* used_inputs_;
};

}  // namespace

Ints without_markers(Graph& graph, Ints nodes) {
  if (!graph.has_markers()) return nodes;
  const auto is_marker = [&](int node) {
    return graph.is(node, Op::frozen) || graph.is(node, Op::surrogate);
  };
  const int count = largest(nodes) + 1;
  Ints image(graph.size(), kNone);
  std::vector<char> is_needed(count);
  for (const int node : nodes) is_needed[node] = true;
  for (int node = count - 1; node >= 0; --node) {
    if (!is_needed[node]) continue;
    const Span<int> operands = graph.operands(node);
    for (const int operand : is_marker(node) ? operands.part(0, 1) : operands)
      is_needed[operand] = true;
  }
  for (int node = 0; node < count; ++node) {
    if (!is_needed[node]) continue;
    const Node own = graph[node];
    if (own.operation <= Op::input) {
      image[node] = node;
    } else if (own.operation == Op::call) {
      Ints arguments = graph.operands(node).copy();
      for (int& argument : arguments) argument = image[argument];
      image[node] = graph.call(graph.callee(node), arguments);
    } else if (own.operation == Op::result) {
      image[node] = image[own.operand[0]] + own.operand[1];
    } else if (is_marker(node)) {
      image[node] = image[own.operand[0]];
    } else {
      image[node] = graph.apply(own.operation, image[own.operand[0]],
                                own.operand[1] == kNone ? kNone : image[own.operand[1]]);
    }
  }
  for (int& node : nodes) node = image[node];
  return nodes;
}

std::vector<Weighted> peel(Graph& graph, Ints nodes) {
  std::vector<Weighted> all;
  for (int node : without_markers(graph, std::move(nodes))) {
    double weight = 1;
    while (node != kNone) {
      const auto [a, b] = graph[node].operand;
      Weighted inner;
      if (graph.is(node, Op::constant)) {
        inner = {kNone, graph.value(node)};
      } else if (graph.is(node, Op::neg) || graph.is(node, Op::twice)) {
        inner = {a, graph.is(node, Op::neg) ? -1.0 : 2.0};
      } else if (graph.is(node, Op::mul) &&
                 (graph[a].level == kNumber || graph[b].level == kNumber)) {
        inner =
            graph[a].level == kNumber ? Weighted{b, graph.value(a)} : Weighted{a, graph.value(b)};
        const double size = std::abs(weight * inner.weight);
        if (!(size < kMostWeight && size > 1 / kMostWeight)) break;
      } else {
        break;
      }
      node = inner.node;
      weight *= inner.weight;
    }
    all.push_back({node, weight});
  }
  return all;
}

Listing make_listing(const Graph& graph, const Ints& outputs, Ints& used_inputs) {
  return Scheduler(graph, outputs, 0, &used_inputs).listing;
}

evaluation::RoutinePointer make_routine(Graph& graph, int inputs, const Ints& outputs) {
  Library& library = graph.library();
  const Ints plain = without_markers(graph, outputs);
  return library.program->add_code(Scheduler(graph, plain, inputs, nullptr).listing,
                                   library.may_emit, kRoutineUses);
}

}  // namespace pfm::symbolic
