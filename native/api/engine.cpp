// The C interface: engines, and their arrangements.
#include "api/engines.hpp"
#include "bridge/driver.hpp"
#include "structure/time_steps.hpp"

using namespace pfm;
using namespace pfm::api;

namespace {

// The symbols are renamed, so this silences only our own copy of Fatrop.
const bool silenced = (fatrop::PrintLevelManager::set_print_level(fatrop::PrintLevel::None), true);

struct ArrangementObject : pfm_object {
  std::shared_ptr<const drivers::Arrangement> arrangement;
  Ints serial, sizes, controls, lu_modes, sparse_reason, plain_runs;
  Reals megabytes;
  structure::TimeSteps time_steps;
  std::string refusal, option_names;
};

// A model at one point, outside any solve.
class Probe final : nlp::Caller {
 public:
  Probe(const nlp::Functions& functions, const double* given, pfm_callback callback)
      : given_(given),
        callback_(callback),
        memory_(functions.make_memory(arena_)),
        whole_(functions.jacobian_for(Ints(functions.rows, structure::kEquality))),
        monitor_(options_, *this),
        evaluator_(arena_, functions, memory_, monitor_),
        model_(arena_, {functions, *whole_, memory_}, evaluator_, monitor_) {
    std::copy_n(given, functions.parameters_at() + functions.parameters, memory_);
    request_.max_wall_time = nlp::kInfinity;
    monitor_.begin(request_);
  }

  // With the derivatives up to that order.
  const nlp::Model& evaluated(int order) {
    const double* const weights = given_ + model_.variables();
    if (model_.begin() && model_.evaluate_values(given_) && order > 0 &&
        model_.evaluate_derivatives(given_) && order > 1)
      model_.evaluate_hessian(given_, weights[model_.rows()], weights);
    return model_;
  }

 private:
  int answer(int event) override {
    return callback_ ? callback_(event) : int{PFM_CALLBACK_CONTINUE};
  }

  const double* const given_;
  const pfm_callback callback_;
  const nlp::Options options_;
  pfm_solve request_{};
  HeapArena arena_;
  double* const memory_;
  const std::shared_ptr<const nlp::Jacobian> whole_;
  nlp::Monitor monitor_;
  nlp::Evaluator evaluator_;
  nlp::Model model_;
};

const std::shared_ptr<const nlp::Functions>& functions_of(const pfm_object* object) {
  return dynamic_cast<const FunctionsObject&>(*object).functions;
}

std::unique_ptr<drivers::Driver> make_driver(const nlp::HostedInstance& instance,
                                             const structure::Layout* layout,
                                             const pfm_method& method) {
  if (!method.uses_fatrop) return drivers::make_own_driver(instance, layout, method);
  if (instance.functions.variables == 0)
    return drivers::make_own_driver(instance, nullptr, {static_cast<int>(lu::Mode::kAuto), 0, 0});
  if (!layout || instance.functions.lifted)
    throw std::invalid_argument("Fatrop needs stages, and no lifted variables");
  return std::make_unique<bridge::FatropDriver>(instance, *layout, method);
}

void show_stages(ArrangementObject& made) {
  const structure::Stages& stages = *made.arrangement->stages;
  made.serial = {made.arrangement->serial};
  made.sizes = stages.sizes();
  made.controls = stages.controls();
  const structure::Refusal& refusal = made.arrangement->refusal;
  if (!refusal.reason.empty()) made.refusal = refusal.reason + "\n" + refusal.advice;
  made.ints = {{"serial", &made.serial},
               {"kinds", &stages.kinds},
               {"stage_of", &stages.stage_of},
               {"is_leaf", &stages.is_leaf},
               {"enters_as_state", &stages.enters_as_state},
               {"dynamics_rows", &stages.dynamics_rows},
               {"sizes", &made.sizes},
               {"controls", &made.controls},
               {"successor", &made.time_steps.successor},
               {"moves_to", &made.time_steps.moves.to},
               {"moves_from", &made.time_steps.moves.from}};
  if (const auto& layout = made.arrangement->layout) {
    made.ints.insert({{"layout_sizes", &layout->sizes},
                      {"jacobian_start", &layout->jacobian.start},
                      {"jacobian_row", &layout->jacobian.row},
                      {"jacobian_col", &layout->jacobian.col},
                      {"equality_position", &layout->equality_position},
                      {"control_position", &layout->control_position}});
  }
}

void add_run(const riccati::PlainStages::Run& run, Ints& to) {
  const riccati::StageShape& shape = *run.shape;
  extend(to,
         Ints{run.size, shape.states, shape.controls, shape.next_states, run.sizes.general_rows});
  const int first = length(to);
  to.resize(first + shape.next_states * shape.variables());
  for (int e = 0; e < shape.dynamics.size(); ++e) {
    const int col = riccati::PlainStages::dense_column(shape, shape.dynamics.col[e]);
    to[first + shape.dynamics.row[e] * shape.variables() + col] = 1;
  }
}

void show_driver(ArrangementObject& made, const drivers::Fleet::Berth& berth) {
  made.option_names = berth.driver->option_names();
  made.sparse_reason = {berth.start.sparse_reason};
  made.megabytes = {berth.start.megabytes};
  for (int k = 0; made.arrangement->layout && k < made.arrangement->stages->count; ++k)
    made.lu_modes.push_back(berth.driver->usual_lu_mode(k));
  if (const riccati::PlainStages* const plain = berth.driver->plain_stages()) {
    for (const auto& run : plain->runs()) add_run(run, made.plain_runs);
  }
  made.ints.insert({{"plain_runs", &made.plain_runs},
                    {"lu_modes", &made.lu_modes},
                    {"sparse_reason", &made.sparse_reason}});
  made.reals = {{"megabytes", &made.megabytes}};
}

}  // namespace

int pfm_functions_evaluate(const pfm_object* object, const double* given, double* values,
                           double* jacobian, double* hessian) {
  return guarded([&] {
    Probe probe(*functions_of(object), given, nullptr);
    const nlp::Model& model = probe.evaluated(2);
    const int variables = model.variables(), rows = model.rows();
    const auto spread = [&](const nlp::Sparsity& sparsity, const double* entries, double* dense) {
      for (int e = 0; e < sparsity.size(); ++e)
        dense[std::int64_t{variables} * sparsity.row_of(e) + sparsity.col[e]] = entries[e];
    };
    std::copy_n(model.values(), rows + 1, values);
    spread(model.jacobian_sparsity(), model.jacobian(), jacobian);
    std::copy_n(model.gradient(), variables, jacobian + std::int64_t{variables} * rows);
    spread(model.hessian_sparsity(), model.hessian() + variables, hessian);
    for (std::int64_t j = 0; j < variables; ++j) hessian[j * variables + j] = model.hessian()[j];
  });
}

int pfm_functions_measure(const pfm_object* object, const double* given, int32_t order,
                          pfm_callback callback, double* values, double* slopes,
                          double* curvature) {
  return guarded([&] {
    Probe probe(*functions_of(object), given, callback);
    const nlp::Model& model = probe.evaluated(order);
    const Span<int> start = model.jacobian_sparsity().start;
    std::copy_n(model.values(), model.rows() + 1, values);
    for (int i = 0; i < model.rows(); ++i)
      slopes[i] = max_norm(model.jacobian() + start[i], start[i + 1] - start[i]);
    slopes[model.rows()] = max_norm(model.gradient(), model.variables());
    *curvature = max_norm(model.hessian(), model.hessian_size());
  });
}

pfm_object* pfm_engine_create(const pfm_object* functions, const pfm_settings* settings) {
  pfm_object* made = nullptr;
  guarded([&] {
    made = new EngineObject(
        std::make_shared<drivers::Blueprint>(functions_of(functions), *settings, make_driver));
  });
  return made;
}

pfm_object* pfm_engine_sibling(const pfm_object* engine) {
  return create<EngineObject>([](EngineObject&) {}, engine_of(engine).blueprint);
}

int pfm_engine_prepare(pfm_object* engine, const double* lower, const double* upper,
                       int32_t only_arranges) {
  const auto effort = only_arranges ? drivers::Fleet::kStages : drivers::Fleet::kDriver;
  return guarded([&] { return engine_of(engine).prepare(lower, upper, effort); });
}

int pfm_engine_prepare_step(pfm_object* engine, pfm_step* step) {
  return guarded([&] { return engine_of(engine).prepare_step(*step); });
}

int pfm_engine_feedback(pfm_object* engine, const double* state, double* control) {
  return guarded([&] { return engine_of(engine).feedback(state, control); });
}

int pfm_engine_read_plan(const pfm_object* engine, double* values, double* multipliers) {
  return guarded([&] { engine_of(engine).read_plan(values, multipliers); });
}

int pfm_engine_specialise(pfm_object* object, const void* kernels, int32_t count) {
  return guarded([&] {
    const drivers::Engine& engine = engine_of(object);
    engine.blueprint->offer({static_cast<const riccati::SpecialKernels*>(kernels), count});
    if (const auto* berth = engine.fleet.current(); berth && berth->driver)
      engine.blueprint->specialise(*berth->driver);
  });
}

int pfm_engine_solve(pfm_object* engine, pfm_solve* solve) {
  return guarded([&] { return engine_of(engine).solve(*solve); });
}

int pfm_engine_differentiate(pfm_object* engine, pfm_derivative* derivative) {
  return guarded([&] {
    return engine_of(engine).differentiate(
        *derivative, derivative->products ? functions_of(derivative->products) : nullptr);
  });
}

pfm_object* pfm_engine_arrangement(const pfm_object* object) {
  return create<ArrangementObject>([&](ArrangementObject& made) {
    const drivers::Engine& engine = engine_of(object);
    const drivers::Fleet::Berth* const berth = engine.fleet.current();
    if (!berth) throw std::invalid_argument("the engine has met no valid bounds");
    made.arrangement = berth->arrangement;
    if (!engine.blueprint->wishes.staging)
      made.time_steps =
          find_time_steps(engine.blueprint->functions->incidence, *made.arrangement->stages);
    show_stages(made);
    if (berth->driver) show_driver(made, *berth);
  });
}

const char* pfm_refusal(const pfm_object* arrangement) {
  return static_cast<const ArrangementObject*>(arrangement)->refusal.c_str();
}

const char* pfm_driver_options(const pfm_object* arrangement) {
  return static_cast<const ArrangementObject*>(arrangement)->option_names.c_str();
}
