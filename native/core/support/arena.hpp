// Where a solver's memory comes from: the heap in the package, and the caller's block in an export.
//
// Nothing is given back before the arena goes, and no destructor runs. How much is taken must not
// depend on the vector width, since an export promises its size before the target is known.
#pragma once

#include <cstddef>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>

#include "support/span.hpp"

namespace pfm {

constexpr int kCacheLine = 64;

class Arena {
 public:
  // Uninitialised, and aligned to a cache line.
  virtual void* take(std::size_t bytes) = 0;

  template <typename T, typename... Arguments>
  T& make(Arguments&&... arguments) {
    static_assert(std::is_trivially_destructible_v<T>);
    return *new (take(sizeof(T))) T(std::forward<Arguments>(arguments)...);
  }

  template <typename Array>
  auto keep(const Array& all) {
    using T = std::decay_t<decltype(*all.data())>;
    static_assert(std::is_trivially_copyable_v<T>);
    T* const copy = static_cast<T*>(take(all.size() * sizeof(T)));
    if (!all.empty()) std::memcpy(copy, all.data(), all.size() * sizeof(T));
    return Span<T>(copy, length(all));
  }

 protected:
  ~Arena() = default;
};

}  // namespace pfm
