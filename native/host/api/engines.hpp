// An engine, as an object of the C interface.
#pragma once

#include "api/objects.hpp"
#include "engine/engine.hpp"

namespace pfm::api {

struct EngineObject : pfm_object {
  explicit EngineObject(std::shared_ptr<pfm::engine::SharedSetup> setup)
      : engine(std::move(setup)) {
    ints = {{"serials", &engine.cache.serials}};
    memory = {engine.memory(), engine.setup->functions->memory_size};
  }
  pfm::engine::Engine engine;
};

inline pfm::engine::Engine& engine_of(pfm_object* object) {
  return static_cast<EngineObject*>(object)->engine;
}
inline const pfm::engine::Engine& engine_of(const pfm_object* object) {
  return static_cast<const EngineObject*>(object)->engine;
}

}  // namespace pfm::api
