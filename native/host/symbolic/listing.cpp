#include "symbolic/listing.hpp"

#include <cmath>

namespace pfm::symbolic {
namespace {

using evaluation::Listing;
using Op = Operation;

constexpr double kMostFactor = 1e100;  // further factors could overflow where the user's don't
constexpr int kRoutineUses = 100;      // a guess, to rank it among the kernels

// Goes depth first from each output in turn, which keeps few values alive.
class Scheduler {
 public:
  explicit Scheduler(const Graph& graph)
      : graph_(graph), readers_(graph.size()), register_(graph.size(), kNone) {}

  // Input i is at place i of the frame.
  Listing for_routine(int inputs, const Ints& outputs) {
    count_readers(outputs);
    listing_.inputs = inputs;
    listing_.outputs = length(outputs);
    listing_.calls_at = inputs + listing_.outputs;
    for (int i = 0; i < length(outputs); ++i) {
      compute(outputs[i]);
      write(outputs[i], i);
    }
    return finish();
  }

  Listing for_kernel(const Task& task, const Ints& slot_of, const std::vector<char>& is_exact,
                     Ints& used_inputs) {
    slot_of_ = &slot_of;
    first_slot_ = task.first_slot;
    used_inputs_ = &used_inputs;
    Ints outputs = task.results;
    extend(outputs, task.handed_on);
    end_slot_ = first_slot_ + length(outputs);
    count_readers(outputs);
    for (int node = 0; node < graph_.size(); ++node)
      listing_.inputs += readers_[node] && graph_.is(node, Op::input) && !is_kept(node);
    listing_.calls_at = listing_.inputs;
    if (graph_.library().program->fuses_products) is_exact_ = &is_exact;
    for (const int node : outputs) compute(node);
    return finish();
  }

 private:
  int slot(int node) const { return slot_of_ ? (*slot_of_)[node] : kNone; }
  bool is_kept(int node) const { return slot(node) != kNone && slot(node) < first_slot_; }
  bool is_written(int node) const { return slot(node) >= first_slot_ && slot(node) < end_slot_; }

  void count_readers(const Ints& outputs) {
    for (const int node : outputs) ++readers_[node];
    for (int node = largest(outputs, kNone); node >= 0; --node) {
      if (readers_[node] == 0 || is_kept(node)) continue;
      for (const int operand : graph_.operands(node)) ++readers_[operand];
      if (graph_.is(node, Op::sin) || graph_.is(node, Op::cos))
        waves_[{graph_[node].operand[0], graph_[node].operation}] = node;
    }
  }

  Listing finish() {
    Arena& arena = graph_.library().program->arena;
    listing_.code = arena.keep(code_);
    listing_.constants = arena.keep(constants_);
    return listing_;
  }

  // The operand of a sum that is a product with no other reader, or kNone.
  int side_to_fuse(int node) const {
    if (!is_exact_ || (*is_exact_)[node] || !(graph_.is(node, Op::add) || graph_.is(node, Op::sub)))
      return kNone;
    for (const int side : {1, 0}) {
      const int argument = graph_[node].operand[side];
      if ((graph_.is(argument, Op::mul) || graph_.is(argument, Op::sq)) &&
          readers_[argument] == 1 && register_[argument] == kNone && !is_kept(argument))
        return side;
    }
    return kNone;
  }

  void compute(int root) {
    for (pending_.push_back(root); !pending_.empty();) {
      const int node = pending_.back();
      pending_.pop_back();
      if (node < 0) {
        if (register_[~node] == kNone) emit(~node);
      } else if (register_[node] == kNone) {
        // A result is there once its call is.
        if (is_kept(node) || !graph_.is(node, Op::result)) pending_.push_back(~node);
        if (is_kept(node)) continue;
        const int side = side_to_fuse(node);
        const Span<int> operands =
            graph_.operands(side == kNone ? node : graph_[node].operand[side]);
        for (int i = operands.size() - 1; i >= 0; --i) pending_.push_back(operands[i]);
        if (side != kNone) pending_.push_back(graph_[node].operand[1 - side]);
      }
    }
  }

  void emit(int node) {
    const Node& entry = graph_[node];
    if (is_kept(node)) return define(node, {Op::kept, 0, slot(node), slot(node)});
    if (entry.operation == Op::call) return emit_call(node);
    if (const int side = side_to_fuse(node); side != kNone) return emit_fused(node, side);
    if ((entry.operation == Op::sin || entry.operation == Op::cos) && emit_waves(entry.operand[0]))
      return;
    int a = entry.operand[0], b;
    if (entry.operation == Op::constant) {
      a = b = length(constants_);
      constants_.push_back(graph_.value(node));
    } else if (entry.operation == Op::input) {
      if (used_inputs_) used_inputs_->push_back(a), a = length(*used_inputs_) - 1;
      b = a;
    } else {
      a = read(a);
      b = entry.operand[1] == kNone ? a : read(entry.operand[1]);
    }
    define(node, {entry.operation, 0, a, b});
  }

  void emit_fused(int node, int side) {
    const Node &sum = graph_[node], &product = graph_[sum.operand[side]];
    const int a = read(product.operand[0]);
    const int b = product.operation == Op::sq ? a : read(product.operand[1]);
    const Op operation = sum.operation == Op::add ? Op::mul_add : side ? Op::sub_mul : Op::mul_sub;
    define(node, {operation, 0, a, b, read(sum.operand[1 - side])});
  }

  // Returns whether both the sine and the cosine are needed.
  bool emit_waves(int angle) {
    const auto sine = waves_.find({angle, Op::sin}), cosine = waves_.find({angle, Op::cos});
    if (sine == waves_.end() || cosine == waves_.end() || register_[sine->second] != kNone ||
        register_[cosine->second] != kNone)
      return false;
    read(angle);
    const int from = read(angle);
    define(sine->second, {Op::sincos, 0, from, from});
    define(cosine->second, {Op::cosine, 0, 0, 0});
    return true;
  }

  void emit_call(int node) {
    const auto& callee = dynamic_cast<const Primitive&>(graph_.callee(node));
    Program& program = *graph_.library().program;
    const int routine = callee.routine(program);
    listing_.call_room = std::max({listing_.call_room, program.frame_size(routine), 1});
    int place = listing_.calls_at;
    for (const int argument : graph_.operands(node)) {
      const int from = read(argument);
      code_.push_back({Op::pass, place++, from, from});
    }
    code_.push_back({Op::invoke, 0, routine, listing_.calls_at});
    register_[node] = 0;
    for (int i = 1; i <= callee.outputs; ++i, ++place) {
      if (readers_[node + i] && !is_kept(node + i)) define(node + i, {Op::take, 0, place, place});
    }
  }

  void define(int node, evaluation::Instruction instruction) {
    instruction.result = allocate(node);
    code_.push_back(instruction);
    if (is_written(node)) write(node, slot(node));
  }

  void write(int node, int output) {
    const int from = read(node);
    code_.push_back({Op::output, output, from, from});
  }

  int read(int node) {
    if (--readers_[node] == 0) free_.push_back(register_[node]);
    return register_[node];
  }

  int allocate(int node) {
    if (free_.empty()) free_.push_back(listing_.registers++);
    register_[node] = free_.back();
    free_.pop_back();
    return register_[node];
  }

  const Graph& graph_;
  Ints readers_, register_, free_, pending_;
  std::map<std::pair<int, Op>, int> waves_;  // the sine or cosine of each angle
  const Ints* slot_of_ = nullptr;
  int first_slot_ = 0, end_slot_ = 0;
  const std::vector<char>* is_exact_ = nullptr;  // or nothing is fused
  Ints* used_inputs_ = nullptr;
  Listing listing_;
  std::vector<evaluation::Instruction> code_;
  Reals constants_;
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
    const Node entry = graph[node];
    if (entry.operation <= Op::input) {
      image[node] = node;
    } else if (entry.operation == Op::call) {
      Ints arguments = copy_of(graph.operands(node));
      for (int& argument : arguments) argument = image[argument];
      image[node] = graph.call(graph.callee(node), arguments);
    } else if (entry.operation == Op::result) {
      image[node] = image[entry.operand[0]] + entry.operand[1];
    } else if (is_marker(node)) {
      image[node] = image[entry.operand[0]];
    } else {
      image[node] = graph.apply(entry.operation, image[entry.operand[0]],
                                entry.operand[1] == kNone ? kNone : image[entry.operand[1]]);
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
        if (!(size < kMostFactor && size > 1 / kMostFactor)) break;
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

Listing make_listing(const Graph& graph, const Task& task, const Ints& slot_of,
                     const std::vector<char>& is_exact, Ints& used_inputs) {
  return Scheduler(graph).for_kernel(task, slot_of, is_exact, used_inputs);
}

evaluation::RoutinePointer make_routine(Graph& graph, int inputs, const Ints& outputs) {
  const Ints plain = without_markers(graph, outputs);
  return graph.library().program->add_code(Scheduler(graph).for_routine(inputs, plain),
                                           kRoutineUses);
}

}  // namespace pfm::symbolic
