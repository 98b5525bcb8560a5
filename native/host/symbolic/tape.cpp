// From CasADi's instructions, and the calls that were cut out of them, to a function.
#include "symbolic/tape.hpp"

#include <tuple>

#include "heap/given.hpp"
#include "symbolic/callees.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

// `entry` is a matrix and one of its nonzeros.
int slot_of(pfm_ints slots, pfm_ints starts, Span<int> entry) {
  require(entry[0] < starts.size && starts.data[entry[0]] + entry[1] < slots.size);
  return slots.data[starts.data[entry[0]] + entry[1]];
}

// Values in any order: the slots, and then what the tape computes.
class Wiring {
 public:
  Wiring(Library& library, const pfm_graph& given)
      : library_(library),
        given_(given),
        graph_(make_draft(library, given.inputs, Graph::kNothing)),
        values_(given.slots) {
    for (int i = 0; i < given.inputs; ++i) at(i).node = i;
    require(given.number_slots.size == given.numbers.size);
    for (int i = 0; i < given.numbers.size; ++i)
      at(given.number_slots.data[i]).node = graph_.number(given.numbers.data[i]);
    const Span<int> arguments = span_of(given.call_arguments);
    for (int i = 0, first = 0; i + 2 < given.calls.size; i += 3) {
      const auto [callee, count, result] =
          std::tie(given.calls.data[i], given.calls.data[i + 1], given.calls.data[i + 2]);
      require(count >= 0 && first + count <= arguments.size());
      add_call(callee, arguments.part(first, count), result);
      first += count;
    }
    read_tape();
  }

  const Callee& finish() {
    Ints roots;
    for (const int slot : span_of(given_.outputs)) roots.push_back(resolve(slot));
    return library_.make<Function>(std::move(graph_), given_.inputs, roots);
  }

 private:
  // An operation on the values a and b, or else result b of call a.
  struct Value {
    Op operation = Op::count;
    int a = kNone, b = kNone, node = kNone;
  };
  struct Call {
    const Callee* callee;
    int first_result = kNone;
  };

  Value& at(int value) { return values_.at(value); }
  int add(Value value) {
    values_.push_back(value);
    return length(values_) - 1;
  }

  void add_call(int callee, Span<int> arguments, int first_result) {
    if (callee < 0) {
      require(~callee > static_cast<int>(Op::take) && ~callee <= static_cast<int>(Op::frozen) &&
              !arguments.empty());
      at(first_result) = {static_cast<Op>(~callee), arguments[0],
                          arguments.size() > 1 ? arguments[1] : kNone};
      return;
    }
    calls_.push_back({&library_.callee(callee)});
    require(calls_.back().callee->inputs == arguments.size());
    extend(arguments_.items, arguments);
    arguments_.close_list();
    for (int i = 0; i < calls_.back().callee->outputs; ++i)
      at(first_result + i) = {Op::result, length(calls_) - 1, i};
  }

  void read_tape() {
    const Span<int> meanings = span_of(given_.meanings);
    const int *word = given_.words.data, *next_callee = given_.tape_callees.data;
    const double* constant = given_.constants.data;
    Ints held(given_.registers), arguments;
    values_.reserve(values_.size() + given_.operations.size);
    for (const int code : span_of(given_.operations)) {
      const Span<int> read(word + 2, word[0]), written(read.end(), word[1]);
      word = written.end();
      require(code < meanings.size());
      switch (const int meaning = meanings[code]; meaning) {
        case static_cast<int>(Op::constant):
          held.at(written[0]) = add({Op::constant, kNone, kNone, graph_.number(*constant++)});
          break;
        case static_cast<int>(Op::input):
          held.at(written[0]) = slot_of(given_.tape_inputs, given_.input_starts, read);
          break;
        case static_cast<int>(Op::output):
          at(slot_of(given_.tape_outputs, given_.output_starts, written)) = {Op::assign,
                                                                             held.at(read[0])};
          break;
        case static_cast<int>(Op::call): {
          require(next_callee < given_.tape_callees.data + given_.tape_callees.size);
          arguments.clear();
          for (const int from : read) arguments.push_back(held.at(from));
          const int first = length(values_);
          values_.resize(first + written.size());
          add_call(*next_callee++, arguments, first);
          for (int i = 0; i < written.size(); ++i) {
            if (written[i] >= 0) held.at(written[i]) = first + i;
          }
          break;
        }
        default:
          require(meaning > static_cast<int>(Op::take));
          held.at(written[0]) = add({static_cast<Op>(meaning), held.at(read[0]),
                                     read.size() > 1 ? held.at(read[1]) : kNone});
      }
    }
  }

  int resolve(int root) {
    for (pending_.push_back(root); !pending_.empty();) {
      Value& value = at(pending_.back());
      if (value.node == kNone && !wait_for_operands(value)) value.node = make(value);
      if (value.node != kNone) pending_.pop_back();
    }
    return at(root).node;
  }

  bool wait_for_operands(const Value& value) {
    require(value.operation != Op::count);
    const int waiting = length(pending_), both[] = {value.a, value.b};
    if (value.operation == Op::result && calls_[value.a].first_result != kNone) return false;
    const Span<int> operands = value.operation == Op::result
                                   ? arguments_[value.a]
                                   : Span<int>(both, value.b == kNone ? 1 : 2);
    for (int i = operands.size() - 1; i >= 0; --i) {
      if (at(operands[i]).node == kNone) pending_.push_back(operands[i]);
    }
    return length(pending_) > waiting;
  }

  int make(const Value& value) {
    if (value.operation == Op::assign) return at(value.a).node;
    if (value.operation != Op::result)
      return graph_.append(value.operation, at(value.a).node,
                           value.b == kNone ? kNone : at(value.b).node);
    Call& call = calls_[value.a];
    if (call.first_result == kNone) {
      Ints arguments;
      for (const int argument : arguments_[value.a]) arguments.push_back(at(argument).node);
      call.first_result = graph_.call(*call.callee, arguments);
    }
    return call.first_result + value.b;
  }

  Library& library_;
  const pfm_graph& given_;
  Graph graph_;
  std::vector<Value> values_;
  std::vector<Call> calls_;
  Lists arguments_;
  Ints pending_;
};

}  // namespace

Tape::Tape(const pfm_casadi& casadi, const void* function, std::int64_t instructions,
           bool is_scalar) {
  // Member functions take their object as a first argument.
  using Registers = std::vector<long long>(const void*, long long);
  const auto operation_of =
      reinterpret_cast<long long (*)(const void*, long long)>(casadi.instruction_id);
  const auto constant_of =
      reinterpret_cast<double (*)(const void*, long long)>(casadi.instruction_constant);
  const auto read_by = reinterpret_cast<Registers*>(casadi.instruction_input);
  const auto written_by = reinterpret_cast<Registers*>(casadi.instruction_output);
  operations.reserve(instructions);
  words.reserve(is_scalar ? 5 * instructions : 0);
  for (std::int64_t k = 0; k < instructions; ++k) {
    operations.push_back(static_cast<int>(operation_of(function, k)));
    if (!is_scalar) continue;
    const bool is_constant = operations.back() == casadi.constant_operation;
    if (is_constant) constants.push_back(constant_of(function, k));
    const std::vector<long long> read =
                                     is_constant ? std::vector<long long>() : read_by(function, k),
                                 written = written_by(function, k);
    words.push_back(length(read));
    words.push_back(length(written));
    extend(words, read);
    extend(words, written);
  }
}

const Callee& define_graph(Library& library, const pfm_graph& given) {
  return Wiring(library, given).finish();
}

}  // namespace pfm::symbolic
