// An engine, as an object of the C interface.
#pragma once

#include "api/objects.hpp"
#include "drivers/engine.hpp"

namespace pfm::api {

struct EngineObject : pfm_object {
  explicit EngineObject(std::shared_ptr<drivers::Blueprint> blueprint)
      : engine(std::move(blueprint)) {
    ints = {{"serials", &engine.fleet.serials}};
    memory = {engine.memory, engine.blueprint->functions->memory_size};
  }
  drivers::Engine engine;
};

inline drivers::Engine& engine_of(pfm_object* object) {
  return static_cast<EngineObject*>(object)->engine;
}
inline const drivers::Engine& engine_of(const pfm_object* object) {
  return static_cast<const EngineObject*>(object)->engine;
}

}  // namespace pfm::api
