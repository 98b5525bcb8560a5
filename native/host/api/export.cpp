// The C interface: an engine's problem as the data of an exported solver.
#include "api/engines.hpp"
#include "engine/image_writer.hpp"
#include "heap/given.hpp"

using namespace pfm;
using namespace pfm::api;

namespace {

struct ImageObject : pfm_object {
  std::optional<standalone::WrittenImage> image;
  Reals memory_size, max_iter;
};

Ints freedom_of(const engine::SharedSetup& setup, const engine::CachedDriver& entry) {
  using namespace standalone;
  Ints all;
  for (const int kind : entry.kinds) {
    const int place = length(all), variable = setup.bounded_variable[place];
    const bool may_be_held = variable >= 0 && entry.arrangement->stages->is_plain_control(variable);
    all.push_back(kind == structure::kEquality                                ? kStaysEqual
                  : kind == structure::kFree && place < setup.functions->rows ? kStaysFree
                  : may_be_held                                               ? kMayBeHeld
                                                                              : kStaysUnequal);
  }
  return all;
}

}  // namespace

pfm_object* pfm_engine_export(pfm_object* object, const pfm_horizon* horizon, const double* guess,
                              pfm_ints compiled, int32_t has_exact_hessian,
                              int32_t only_gives_gain) {
  return create<ImageObject>([&](ImageObject& made) {
    engine::Engine& engine = engine_of(object);
    const engine::SharedSetup& setup = *engine.setup;
    const nlp::Functions& functions = *setup.functions;
    require(functions.program && functions.calls.empty() && functions.program->is_for_export);
    const control::State& state = engine.last_request();
    const control::Rates rates = setup.rates();
    HeapArena arena;
    const auto keep = [&](const double* all, int size) { return arena.keep(Span(all, size)); };
    Reals values(state.places),
        parameters(state.parameters.data(), state.parameters + functions.parameters);
    engine.widen(guess, 1, values.data());
    standalone::Image image{functions,
                            {},
                            engine.widened(*horizon, arena),
                            rates,
                            setup.options,
                            setup.method.lu_mode,
                            has_exact_hessian != 0,
                            only_gives_gain != 0,
                            setup.sense,
                            setup.is_slack,
                            keep(state.lower, state.places),
                            keep(state.upper, state.places),
                            values,
                            arena.keep(parameters)};
    image.options.max_iter =
        only_gives_gain ? 0
                        : std::min<double>(image.options.max_iter, nlp::Monitor::kMostReservedRows);

    std::vector<std::shared_ptr<const engine::Arrangement>> kept;
    std::vector<standalone::Arranged> arrangements;
    for (int i = 0; i < (rates.first.empty() ? 1 : 2); ++i) {
      if (i) parameters[rates.previous_control] = !parameters[rates.previous_control];
      require(engine.set_up(nullptr, nullptr, parameters.data(), engine::DriverCache::kStages) ==
              PFM_READY);
      const engine::CachedDriver& entry = *engine.cache.current();
      const engine::Arrangement& arrangement = *kept.emplace_back(entry.arrangement);
      arrangements.push_back({*arrangement.jacobian, arrangement.layout->for_solves(),
                              arena.keep(freedom_of(setup, entry))});
    }
    image.arrangements = arrangements;
    const auto& written = made.image.emplace(image, *functions.program, span_of(compiled));
    made.memory_size = {static_cast<double>(written.memory_size())};
    made.max_iter = {image.options.max_iter};
    made.ints = {{"words", &written.words}, {"ints", &written.ints}};
    made.reals = {{"reals", &written.reals},
                  {"memory_size", &made.memory_size},
                  {"max_iter", &made.max_iter}};
  });
}
