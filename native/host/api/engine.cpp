// The C interface: engines, and their arrangements.
#include "api/engines.hpp"
#include "structure/time_steps.hpp"

using namespace pfm;
using namespace pfm::api;

namespace {

struct ArrangementObject : pfm_object {
  std::shared_ptr<const engine::Arrangement> arrangement;
  Ints serial, sizes, controls, lu_modes, sparse_reason, plain_runs;
  Reals megabytes;
  structure::TimeSteps time_steps;
  std::string refusal, fatrop_options;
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

void show_driver(ArrangementObject& made, const engine::CachedDriver& entry) {
  made.fatrop_options = entry.driver->fatrop_options();
  made.sparse_reason = {entry.sparse_reason};
  made.megabytes = {entry.megabytes};
  for (int k = 0; made.arrangement->layout && k < made.arrangement->stages->count; ++k)
    made.lu_modes.push_back(entry.driver->usual_lu_mode(k));
  if (const auto* plain =
          entry.driver->ours() ? entry.driver->ours()->system.plain_stages() : nullptr) {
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
    made =
        new EngineObject(std::make_shared<engine::SharedSetup>(functions_of(functions), *settings));
  });
  return made;
}

pfm_object* pfm_engine_sibling(const pfm_object* engine) {
  return create<EngineObject>([](EngineObject&) {}, engine_of(engine).setup);
}

int pfm_engine_set_up(pfm_object* engine, const double* lower, const double* upper,
                      const double* parameters, int32_t only_arranges) {
  const auto effort = only_arranges ? engine::DriverCache::kStages : engine::DriverCache::kDriver;
  return guarded([&] { return engine_of(engine).set_up(lower, upper, parameters, effort); });
}

int pfm_engine_set_horizon(pfm_object* engine, const pfm_horizon* horizon) {
  return guarded([&] { engine_of(engine).set_horizon(*horizon); });
}

int pfm_engine_prepare(pfm_object* engine, pfm_step* step) {
  return guarded([&] { return engine_of(engine).prepare(*step); });
}

int pfm_engine_feedback(pfm_object* engine, const double* state, double* control) {
  return guarded([&] { return engine_of(engine).feedback(state, control); });
}

void pfm_engine_keep(pfm_object* engine) { engine_of(engine).keep(); }

int pfm_engine_adopt(pfm_object* engine, const pfm_object* other) {
  return guarded([&] { engine_of(engine).adopt(engine_of(other)); });
}

int pfm_engine_read(pfm_object* engine, double* point, double* bounds, double* parameters,
                    int32_t is_of_last_request) {
  return guarded([&] { engine_of(engine).read(point, bounds, parameters, is_of_last_request); });
}

int pfm_shift(double* point, int64_t places, const int64_t* to, const int64_t* from,
              int64_t moves) {
  return guarded([&] {
    bool is_inside = true;
    for (int64_t i = 0; i < moves; ++i)
      is_inside &= std::max<uint64_t>(to[i], from[i]) < static_cast<uint64_t>(places);
    require(is_inside);
    Reals scratch(moves);
    for (double* const part : {point, point + places})
      ipm::shift(part, to, from, moves, scratch.data());
  });
}

int pfm_engine_specialise(pfm_object* object, const void* kernels, int32_t count) {
  return guarded([&] {
    const engine::Engine& engine = engine_of(object);
    engine.setup->offer({static_cast<const riccati::SpecialKernels*>(kernels), count});
    if (const auto* entry = engine.cache.current(); entry && entry->driver)
      engine.setup->specialise(*entry->driver);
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
    const engine::Engine& engine = engine_of(object);
    const engine::CachedDriver* const entry = engine.cache.current();
    if (!entry) throw std::invalid_argument("the engine has met no valid bounds");
    made.arrangement = entry->arrangement;
    if (!engine.setup->wishes.staging)
      made.time_steps =
          find_time_steps(engine.setup->functions->incidence, *made.arrangement->stages);
    show_stages(made);
    if (entry->driver) show_driver(made, *entry);
  });
}

const char* pfm_refusal(const pfm_object* arrangement) {
  return static_cast<const ArrangementObject*>(arrangement)->refusal.c_str();
}

const char* pfm_fatrop_options(const pfm_object* arrangement) {
  return static_cast<const ArrangementObject*>(arrangement)->fatrop_options.c_str();
}
