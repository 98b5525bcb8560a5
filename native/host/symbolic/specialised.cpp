// A function that stays a call inside a kernel. It is differentiated once, however often it is
// used.
#include "symbolic/derivatives.hpp"
#include "symbolic/guards.hpp"
#include "symbolic/listing.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

// Numbers distinct nodes.
struct Outputs {
  int number_of(int node) {
    const auto [found, is_new] = numbers.try_emplace(node, length(nodes));
    if (is_new) nodes.push_back(node);
    return found->second;
  }
  Ints nodes;
  std::unordered_map<int, int> numbers;
};

class Specialised final : public Smooth {
 public:
  Specialised(Library& library, const Function& function, const Ints& is_active)
      : Smooth(function.inputs, function.outputs,
               [this](Program&) { return make_routine(body_.graph, inputs, body_.outputs); }),
        body_(library, function, is_active),
        weights_(body_.add_inputs(outputs)),
        derivatives_(body_.graph, body_.variables) {}

 private:
  Partials make_jacobian() const override {
    std::vector<Entry> entries = derivatives_.jacobian(body_.outputs);
    for (Entry& entry : entries) entry.col = body_.variables[entry.col];
    return as_partials(entries, inputs);
  }

  Partials make_hessian(const Ints& weight_uses) const override {
    Ints weights = weights_;
    for (int i = 0; i < outputs; ++i) {
      if (weight_uses[i] == kUnused) weights[i] = body_.graph.number(0);
      if (weight_uses[i] == kGuarded) weights[i] = guarded_by_itself(body_.graph, weights[i]);
    }
    std::vector<Entry> entries = derivatives_.hessian(body_.outputs, weights);
    for (Entry& entry : entries)
      entry = {body_.variables[entry.row], body_.variables[entry.col], entry.node};
    return as_partials(entries, inputs + outputs);
  }

  Partials as_partials(const std::vector<Entry>& entries, int arguments) const {
    Graph& graph = body_.graph;
    Partials made;
    Outputs distinct;
    for (const Weighted& entry : peel(graph, nodes_of(entries))) {
      made.result.push_back(entry.node == kNone ? kNone : distinct.number_of(entry.node));
      made.weight.push_back(entry.weight);
      made.is_guarded.push_back(entry.node != kNone && is_guarded(graph, entry.node));
    }
    for (const Entry& entry : entries) {
      made.row.push_back(entry.row);
      made.col.push_back(entry.col);
    }
    made.callee = &graph.library().make<Primitive>(
        arguments, length(distinct.nodes), [&graph, arguments, nodes = distinct.nodes](Program&) {
          return make_routine(graph, arguments, nodes);
        });
    return made;
  }

  mutable Body body_;
  const Ints weights_;
  mutable Derivatives derivatives_;
};

}  // namespace

const Callee& specialise(Library& library, const Function& function, const Ints& is_active) {
  return library.specialised<Specialised>(function, is_active, function, is_active);
}

}  // namespace pfm::symbolic
