// What the parts of the C interface share: its objects, and the guard against exceptions.
#pragma once

#include <map>
#include <stdexcept>
#include <string_view>

#include "model/functions.hpp"

struct pfm_object {
  virtual ~pfm_object() = default;
  std::map<std::string_view, const pfm::Ints*> ints;
  std::map<std::string_view, const pfm::Reals*> reals;
  pfm::Span<double> memory;  // shown under that name
};

namespace pfm::api {

struct FunctionsObject : pfm_object {
  std::shared_ptr<const nlp::Functions> functions;
};

std::shared_ptr<const evaluation::Program> program_of(const pfm_object& builder);

// Keeps the message of the exception that is being handled.
void remember_error();

template <typename Action>
int guarded(Action action) {
  try {
    if constexpr (std::is_void_v<decltype(action())>) {
      return action(), 0;
    } else {
      return action();
    }
  } catch (...) {
    return remember_error(), -1;
  }
}

// `fill` gets the new object.
template <typename Object, typename Fill, typename... Arguments>
pfm_object* create(Fill fill, Arguments... arguments) {
  pfm_object* made = nullptr;
  guarded([&] {
    auto object = std::make_unique<Object>(arguments...);
    fill(*object);
    made = object.release();
  });
  return made;
}

}  // namespace pfm::api
