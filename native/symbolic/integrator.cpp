// The flow of an ODE or an index-1 DAE, by the Radau IIA method of three stages and order 5.
//
// It is L-stable, and its last stage is the step's end, so z needs no consistent start.
#include <cmath>

#include "symbolic/callees.hpp"
#include "symbolic/derivatives.hpp"
#include "symbolic/listing.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

constexpr int kStages = 3;
const double kRoot6 = std::sqrt(6.0);
const double kTimes[kStages] = {(4 - kRoot6) / 10, (4 + kRoot6) / 10, 1};
const double kWeights[kStages][kStages] = {
    {(88 - 7 * kRoot6) / 360, (296 - 169 * kRoot6) / 1800, (-2 + 3 * kRoot6) / 225},
    {(296 + 169 * kRoot6) / 1800, (88 + 7 * kRoot6) / 360, (-2 - 3 * kRoot6) / 225},
    {(16 - kRoot6) / 36, (16 + kRoot6) / 36, 1.0 / 9}};
// Newton's last step, in tolerances. The error after it is of the order of its square.
constexpr double kLastStep = 0.1;
constexpr int kMostIterations = 20, kMostHalvings = 10;
// Steps crowd around a kink and change whenever it moves, which makes the flow jump by about the
// tolerance. The optimiser must not see that.
constexpr double kToleranceAtKinks = 1e-11;
constexpr double kFlowSize = 1000;  // in nodes: it is never cheap

struct Sizes {
  int carried() const { return states + algebraic; }
  int arguments() const { return 2 + carried() + parameters; }
  int states, algebraic, parameters, quadratures;
};

// Calls the DAE at each stage. `given` are a step's arguments. The unknowns have all stages of one
// entry side by side, so that a banded DAE gives banded equations.
class Stages {
 public:
  Stages(Graph& graph, const Callee& dae, Sizes sizes, Span<int> stages, Span<int> given)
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
const Callee& define_equations(Library& library, const Callee& dae, Sizes sizes) {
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

const Callee& define_step(Library& library, const Callee& dae, Sizes sizes,
                          const evaluation::FlowSettings& settings) {
  const Callee& root =
      define_root(library, define_equations(library, dae, sizes),
                  {0, kLastStep * settings.absolute_tolerance,
                   kLastStep * settings.relative_tolerance, kMostIterations, kMostHalvings});
  Graph graph = make_draft(library, sizes.arguments());
  const Ints given = count_up(sizes.arguments());
  Ints arguments;
  for (int e = 0; e < root.outputs; ++e) arguments.push_back(given[2 + e / kStages]);
  extend(arguments, given);
  const Ints solution = count_up(root.outputs, graph.call(root, arguments));
  Ints results;
  for (int e = kStages - 1; e < root.outputs; e += kStages) results.push_back(solution[e]);
  if (sizes.quadratures) {
    const Stages stages(graph, dae, sizes, solution, given);
    for (int i = 0; i < sizes.quadratures; ++i)
      results.push_back(stages.integral(kStages - 1, sizes.carried() + i));
  }
  return library.make<Function>(std::move(graph), sizes.arguments(), results);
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
  SpecialisedFlow(Library& library, const Callee& step, const Ints& is_direction,
                  evaluation::FlowSteps steps)
      : Smooth(step.inputs, step.outputs,
               [this](Program& to) { return to.make(evaluation::Flow{steps_, 0}); }),
        body_(library, step, is_direction),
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
      const Span<Part> parts = tangents.of(body_.outputs[i]);
      results.push_back(parts.empty() ? graph.number(0) : parts[0].node);
    }
    steps_.trial = make_routine(graph, inputs + steps_.states, results);
  }

 private:
  Partials make_jacobian() const override {
    steps_.jacobian = as_routine(body_.graph, inputs, derivatives_.jacobian(body_.outputs));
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
          as_routine(body_.graph, inputs + outputs, derivatives_.hessian(body_.outputs, extra_));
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
  const Ints extra_;  // inputs for a direction, or for weights
  mutable Derivatives derivatives_;
  mutable evaluation::FlowSteps steps_;
};

class Flow final : public Callee {
 public:
  Flow(const Callee& step, evaluation::FlowSteps steps)
      : Callee(step.inputs, step.outputs), step_(step), steps_(std::move(steps)) {
    size = kFlowSize;
  }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    if (writer.scope == Writer::kBlock) return Callee::write(writer, arguments, results);
    Library& library = writer.graph.library();
    Ints is_direction = activity_of(writer.graph, arguments);
    for (int i = 0; i < 2 + steps_.states + steps_.algebraic; ++i)
      is_direction[i] = i >= 2 && i < 2 + steps_.states;
    library.specialised<SpecialisedFlow>(*this, is_direction, step_, is_direction, steps_)
        .write(writer, arguments, results);
  }

 private:
  const Callee& step_;
  const evaluation::FlowSteps steps_;
};

}  // namespace

const Callee& define_flow(Library& library, const pfm_flow& given) {
  const Callee& dae = library.callee(given.dae);
  const int carried = given.states + given.algebraic;
  const Sizes sizes{given.states, given.algebraic, dae.inputs - 1 - carried, dae.outputs - carried};
  const double share =
      dae.has_kinks ? std::min(1.0, kToleranceAtKinks / given.relative_tolerance) : 1;
  const evaluation::FlowSettings settings{share * given.absolute_tolerance,
                                          share * given.relative_tolerance, given.longest_step,
                                          given.most_steps};
  return library.make<Flow>(define_step(library, dae, sizes, settings),
                            evaluation::FlowSteps{sizes.states,
                                                  sizes.algebraic,
                                                  sizes.parameters,
                                                  sizes.quadratures,
                                                  0,
                                                  settings,
                                                  {},
                                                  {},
                                                  {}});
}

}  // namespace pfm::symbolic
