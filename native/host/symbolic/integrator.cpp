// The flow of an ODE or an index-1 DAE, by the Radau IIA method of three stages and order 5.
//
// It is L-stable, and its last stage is the step's end.
#include <cmath>

#include "evaluation/radau.hpp"
#include "symbolic/callees.hpp"
#include "symbolic/derivatives.hpp"
#include "symbolic/listing.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

using evaluation::FlowSteps;
using namespace evaluation::radau;

// Newton's last step, in tolerances. The error after it is of the order of its square.
constexpr double kLastStep = 0.1;
constexpr int kMostIterations = 20, kMostHalvings = 10;
constexpr int kMostFirstIterations = 1000, kMostFirstHalvings = 60;  // z0 may be far off
// Steps change whenever a kink moves, which makes the flow jump by about the tolerance. The
// optimiser must not see that.
constexpr double kToleranceAtKinks = 1e-11;
// The error estimate may miss so much at a smooth spline's knot. Locating each takes more steps.
constexpr double kErrorAtKnots = 1e-8;
// In nodes. A flow is never cheap. The signals inside a larger DAE's repeated calls go unseen.
constexpr double kFlowSize = 1000, kLargestSearched = 3e5;

// Calls the DAE at each stage. `given` are a step's arguments. The unknowns have all stages of one
// entry side by side, so that a banded DAE gives banded equations.
class Stages {
 public:
  Stages(Graph& graph, const Callee& dae, const FlowSteps& sizes, Span<int> stages, Span<int> given)
      : graph_(graph), size_(given[1]) {
    for (int i = 0; i < kStages; ++i) {
      Ints arguments{graph.add(given[0], graph.mul(graph.number(kTimes[i]), size_))};
      for (int j = 0; j < sizes.carried(); ++j) arguments.push_back(stages[j * kStages + i]);
      extend(arguments, given.from(2 + sizes.carried()));
      first_[i] = graph.call(dae, arguments);
    }
  }
  int result(int stage, int i) const { return first_[stage] + i; }
  int integral(int to_stage, int i) const {
    int sum = graph_.number(0);
    for (int j = 0; j < kStages; ++j)
      sum = graph_.add(sum, graph_.mul(graph_.number(kWeights[to_stage][j]), result(j, i)));
    return graph_.mul(size_, sum);
  }

 private:
  Graph& graph_;
  const int size_;
  int first_[kStages];
};

// (the stages' x and z; a step's arguments) -> the collocation equations.
const Callee& define_equations(Library& library, const Callee& dae, const FlowSteps& sizes) {
  const int unknowns = kStages * sizes.carried(), inputs = unknowns + sizes.arguments();
  Graph graph = make_draft(library, inputs);
  const Ints given = count_up(sizes.arguments(), unknowns);
  const Stages stages(graph, dae, sizes, count_up(unknowns), given);
  Ints residuals;
  for (int e = 0; e < unknowns; ++e) {
    const int stage = e % kStages, i = e / kStages;
    residuals.push_back(i < sizes.states
                            ? graph.sub(graph.sub(e, given[2 + i]), stages.integral(stage, i))
                            : stages.result(stage, i));
  }
  return library.make<Function>(std::move(graph), inputs, residuals);
}

evaluation::NewtonSettings newton_for(const FlowSteps& steps, int iterations, int halvings) {
  return {0, kLastStep * steps.settings.absolute_tolerance,
          kLastStep * steps.settings.relative_tolerance, iterations, halvings};
}

// Gives the results at each stage.
const Callee& define_step(Library& library, const Callee& dae, const FlowSteps& sizes) {
  const Callee& root = define_root(library, define_equations(library, dae, sizes),
                                   newton_for(sizes, kMostIterations, kMostHalvings));
  const int inputs = sizes.arguments() + root.outputs;
  Graph graph = make_draft(library, inputs);
  const Ints given = count_up(sizes.arguments());
  Ints arguments = count_up(root.outputs, sizes.arguments());
  extend(arguments, given);
  const Ints solution = count_up(root.outputs, graph.call(root, arguments));
  std::optional<Stages> stages;
  if (sizes.quadratures) stages.emplace(graph, dae, sizes, solution, given);
  Ints results;
  for (int stage = 0; stage < kStages; ++stage) {
    for (int i = 0; i < sizes.results(); ++i)
      results.push_back(i < sizes.carried() ? solution[i * kStages + stage]
                                            : stages->integral(stage, i));
  }
  return library.make<Function>(std::move(graph), inputs, results);
}

// (z; t, x, p) -> the algebraic equations.
const Callee& define_algebraic(Library& library, const Callee& dae, const FlowSteps& sizes) {
  Graph graph = make_draft(library, dae.inputs);
  Ints arguments = count_up(dae.inputs);
  std::rotate(arguments.begin(), arguments.begin() + sizes.algebraic,
              arguments.begin() + 1 + sizes.carried());
  const int first = graph.call(dae, arguments) + sizes.states;
  return library.make<Function>(std::move(graph), dae.inputs, count_up(sizes.algebraic, first));
}

// The routines that look at one point of the flow.
void add_point_routines(Library& library, const Callee& dae, bool locates_knots, FlowSteps& steps) {
  Graph graph(library, Graph::kAll);
  const int inputs = steps.arguments();
  for (int i = 0; i < inputs; ++i) graph.input(i, i < 2 + steps.carried() ? kActive : kParametric);
  Ints arguments = count_up(dae.inputs, 1);
  arguments[0] = 0;
  Writer writer(graph, Writer::kKernel,
                dae.size < kLargestSearched ? Kept{} : kept_in_kernel({{&dae, 1}}, 1, true));
  const Ints rates = writer.call(dae, arguments);
  steps.rates = make_routine(graph, inputs, rates);

  for (Signal& position : writer.signals) {
    if (locates_knots) position.kind = evaluation::kStairs;
  }
  Ints nodes, kinds;
  for (const auto [node, kind] : find_signals(graph, rates, writer.signals)) {
    nodes.push_back(node);
    kinds.push_back(kind);
  }
  if (!nodes.empty()) steps.signals = make_routine(graph, inputs, nodes);
  steps.signal_kinds = library.program->arena.keep(kinds);

  if (steps.algebraic == 0) return;
  const Callee& root = define_root(library, define_algebraic(library, dae, steps),
                                   newton_for(steps, kMostFirstIterations, kMostFirstHalvings));
  std::rotate(arguments.begin(), arguments.begin() + 1 + steps.states,
              arguments.begin() + 1 + steps.carried());
  for (int& argument : arguments) argument = graph.freeze(argument);
  steps.algebraic_root = make_routine(graph, inputs, writer.call(root, arguments));
}

evaluation::MatrixRoutine as_routine(Graph& graph, int inputs, const std::vector<Entry>& entries) {
  Ints row, col;
  for (const Entry& entry : entries) {
    row.push_back(entry.row);
    col.push_back(entry.col);
  }
  Arena& arena = graph.library().program->arena;
  return {make_routine(graph, inputs, nodes_of(entries)), arena.keep(row), arena.keep(col)};
}

// Its directions are all the states and the active parameters.
class SpecialisedFlow final : public Smooth {
 public:
  SpecialisedFlow(Library& library, const Callee& step, const Ints& is_direction, FlowSteps steps)
      : Smooth(steps.arguments(), steps.results(),
               [this](Program& to) { return to.make(evaluation::Flow{steps_, 0}); }),
        body_(library, step, is_direction),
        step_inputs_(step.inputs),
        ends_(body_.outputs.end() - outputs, body_.outputs.end()),
        extra_(body_.add_inputs(outputs)),
        derivatives_(body_.graph, body_.variables),
        steps_(std::move(steps)) {
    has_kinks = step.has_kinks;
    Graph& graph = body_.graph;
    steps_.active = length(body_.variables) - steps_.states;
    Parts seeds;
    for (int i = 0; i < length(body_.variables); ++i)
      seeds.push_back({0, i < steps_.states ? extra_[i] : graph.number(std::cos(1 + 2.4 * i))});
    Tangents tangents(graph, body_.variables, seeds);
    Ints results = body_.outputs;
    for (int i = 0; i < steps_.states; ++i) {
      const Span<Part> parts = tangents.of(ends_[i]);
      results.push_back(parts.empty() ? graph.number(0) : parts[0].node);
    }
    steps_.trial = make_routine(graph, step_inputs_ + steps_.states, results);
  }

 private:
  Partials make_jacobian() const override {
    steps_.jacobian = as_routine(body_.graph, step_inputs_, derivatives_.jacobian(ends_));
    Partials made;
    for (int i = 0; i < outputs; ++i) {
      for (const int j : body_.variables) made.row.push_back(i), made.col.push_back(j);
    }
    return completed(std::move(made), 1);
  }

  Partials make_hessian(const Ints&) const override {
    jacobian();
    if (!steps_.hessian.routine)
      steps_.hessian =
          as_routine(body_.graph, step_inputs_ + outputs, derivatives_.hessian(ends_, extra_));
    Partials made;
    for (const int i : body_.variables) {
      for (const int j : body_.variables) {
        // A linear system has no curvature.
        if (j <= i && !steps_.hessian.row.empty()) made.row.push_back(i), made.col.push_back(j);
      }
    }
    return completed(std::move(made), 2);
  }

  Partials completed(Partials made, int order) const {
    made.take_results_in_order(has_kinks);
    made.callee = &body_.graph.library().make<Primitive>(
        inputs + (order - 1) * outputs, length(made.row),
        [this, order](Program& to) { return to.make(evaluation::Flow{steps_, order}); });
    return made;
  }

  mutable Body body_;
  const int step_inputs_;
  const Ints ends_;
  const Ints extra_;  // inputs for a direction, or for weights
  mutable Derivatives derivatives_;
  mutable FlowSteps steps_;
};

class Flow final : public Callee {
 public:
  Flow(const Callee& step, FlowSteps steps)
      : Callee(steps.arguments(), steps.results()), step_(step), steps_(std::move(steps)) {
    size = kFlowSize;
  }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    if (writer.scope == Writer::kBlock) return Callee::write(writer, arguments, results);
    Library& library = writer.graph.library();
    Ints is_direction = activity_of(writer.graph, arguments);
    is_direction.resize(step_.inputs);
    for (int i = 0; i < 2 + steps_.carried(); ++i)
      is_direction[i] = i >= 2 && i < 2 + steps_.states;
    library.specialised<SpecialisedFlow>(*this, is_direction, step_, is_direction, steps_)
        .write(writer, arguments, results);
  }

 private:
  const Callee& step_;
  const FlowSteps steps_;
};

}  // namespace

const Callee& define_flow(Library& library, const pfm_flow& given) {
  const Callee& dae = library.callee(given.dae);
  const int carried = given.states + given.algebraic;
  FlowSteps steps{given.states, given.algebraic, dae.inputs - 1 - carried, dae.outputs - carried};
  const double share =
      dae.has_kinks ? std::min(1.0, kToleranceAtKinks / given.relative_tolerance) : 1;
  steps.settings = {share * given.absolute_tolerance, share * given.relative_tolerance,
                    given.first_step, given.longest_step, given.most_steps};
  add_point_routines(library, dae, given.relative_tolerance < kErrorAtKnots, steps);
  return library.make<Flow>(define_step(library, dae, steps), steps);
}

}  // namespace pfm::symbolic
