// What only the host can evaluate. It is asked for each derivative when that is first needed.
#include "symbolic/callees.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

constexpr double kForeignSize = 1000;  // in nodes: it is never cheap

// Returns the pattern of a derivative, and a callee for its entries or for the values.
Partials ask(Library& library, const Callee& foreign, int order, const Ints& is_active,
             const Ints& is_used) {
  const int number = library.foreign_routines++;
  library.question = {foreign.id, order};
  extend(library.question, is_active);
  extend(library.question, is_used);
  library.answer.reset();
  library.call_back(PFM_DERIVE);
  if (!library.answer) throw NoHessian();
  Partials made = std::move(*library.answer);
  const int inputs = foreign.inputs + length(is_used),
            outputs = order ? length(made.row) : foreign.outputs;
  library.exchange_size = std::max(library.exchange_size, 1 + inputs + outputs);
  made.take_results_in_order(true);
  made.callee = &library.make<Primitive>(inputs, outputs, [=](Program& to) {
    return to.make(evaluation::Foreign{number, inputs, outputs});
  });
  return made;
}

class SpecialisedForeign final : public Smooth {
 public:
  SpecialisedForeign(Library& library, const Callee& foreign, Ints is_active)
      : Smooth(foreign.inputs, foreign.outputs, [this](Program&) { return values(); }),
        library_(library),
        foreign_(foreign),
        is_active_(std::move(is_active)) {}

 private:
  evaluation::RoutinePointer values() const {
    const auto& callee =
        static_cast<const Primitive&>(*ask(library_, foreign_, 0, is_active_, {}).callee);
    const int routine = callee.routine(*library_.program);
    return library_.program->routines[routine];
  }
  Partials make_jacobian() const override { return ask(library_, foreign_, 1, is_active_, {}); }
  Partials make_hessian(const Ints& is_used) const override {
    return ask(library_, foreign_, 2, is_active_, is_used);
  }

  Library& library_;
  const Callee& foreign_;
  const Ints is_active_;
};

class Foreign final : public Callee {
 public:
  Foreign(int arguments, int results) : Callee(arguments, results) { size += kForeignSize; }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    if (writer.scope == Writer::kBlock) return Callee::write(writer, arguments, results);
    Library& library = writer.graph.library();
    const Ints is_active = activity_of(writer.graph, arguments);
    library.specialised<SpecialisedForeign>(*this, is_active, *this, is_active)
        .write(writer, arguments, results);
  }
};

}  // namespace

const Callee& define_foreign(Library& library, int inputs, int outputs) {
  library.has_guards = true;
  return library.make<Foreign>(inputs, outputs);
}

}  // namespace pfm::symbolic
