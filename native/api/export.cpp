// The C interface: an engine's problem as the data of an exported solver.
#include "api/engines.hpp"
#include "evaluation/checks.hpp"
#include "standalone/writer.hpp"

using namespace pfm;
using namespace pfm::api;
using evaluation::span_of;

namespace {

struct ImageObject : pfm_object {
  std::optional<standalone::WrittenImage> image;
  Reals memory_size, max_iter;
};

Ints freedom_of(const drivers::Blueprint& blueprint, const drivers::Fleet::Berth& berth) {
  using namespace standalone;
  Ints all;
  for (const int kind : berth.kinds) {
    const int place = length(all), variable = blueprint.bounded_variable[place];
    const bool may_be_held = variable >= 0 && berth.arrangement->stages->is_plain_control(variable);
    all.push_back(kind == structure::kEquality                                    ? kStaysEqual
                  : kind == structure::kFree && place < blueprint.functions->rows ? kStaysFree
                  : may_be_held                                                   ? kMayBeHeld
                                                                                  : kStaysUnequal);
  }
  return all;
}

ipm::Options options_of(const drivers::Blueprint& blueprint) {
  ipm::Options options;
  for (const auto& [name, value] : blueprint.options) options.set(name, value);
  options.max_iter = std::min<double>(options.max_iter, nlp::Monitor::kMostReservedRows);
  return options;
}

}  // namespace

pfm_object* pfm_engine_export(const pfm_object* object, const pfm_export* given) {
  return create<ImageObject>([&](ImageObject& made) {
    const drivers::Engine& engine = engine_of(object);
    const drivers::Blueprint& blueprint = *engine.blueprint;
    const nlp::Functions& functions = *blueprint.functions;
    const drivers::Fleet::Berth* const berth = engine.fleet.current();
    require(berth && berth->arrangement->layout && functions.program && functions.calls.empty() &&
            functions.program->is_for_export);
    const drivers::Arrangement& arrangement = *berth->arrangement;
    const Ints freedom = freedom_of(blueprint, *berth);
    const standalone::Image image{functions,
                                  *arrangement.jacobian,
                                  arrangement.layout->for_solves(),
                                  drivers::horizon_of(given->horizon),
                                  options_of(blueprint),
                                  blueprint.method.lu_mode,
                                  blueprint.sense,
                                  blueprint.is_slack,
                                  freedom,
                                  span_of(given->lower),
                                  span_of(given->upper),
                                  span_of(given->values),
                                  span_of(given->parameters)};
    require(image.lower.size() == length(freedom) && image.upper.size() == length(freedom) &&
            image.values.size() == length(freedom) &&
            image.parameters.size() == functions.parameters);
    const auto& written = made.image.emplace(image, *functions.program, span_of(given->compiled));
    made.memory_size = {static_cast<double>(written.memory_size())};
    made.max_iter = {image.options.max_iter};
    made.ints = {{"words", &written.words}, {"ints", &written.ints}};
    made.reals = {{"reals", &written.reals},
                  {"memory_size", &made.memory_size},
                  {"max_iter", &made.max_iter}};
  });
}
