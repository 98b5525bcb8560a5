// Arrays of a fixed capacity, in an arena.
#pragma once

#include "support/arena.hpp"

namespace pfm {

template <typename T>
class Buffer {
 public:
  Buffer() = default;

  Buffer(Arena& arena, std::size_t count) : Buffer(uninitialised(arena, count)) {
    std::memset(static_cast<void*>(data_), 0, count * sizeof(T));
  }

  // For worst-case capacities: pages that are never written are never resident.
  static Buffer uninitialised(Arena& arena, std::size_t count) {
    Buffer buffer;
    buffer.data_ = static_cast<T*>(arena.take(count * sizeof(T)));
    return buffer;
  }

  operator T*() const { return data_; }
  T* data() const { return data_; }

 private:
  T* data_ = nullptr;
};

// It must not outgrow its capacity.
template <typename T>
class List {
 public:
  using value_type = T;

  List() = default;
  List(Arena& arena, std::size_t capacity) : data_(Buffer<T>::uninitialised(arena, capacity)) {}

  template <typename... Arguments>
  T& emplace_back(Arguments&&... arguments) {
    static_assert(std::is_trivially_destructible_v<T>);
    return *new (data_ + size_++) T(std::forward<Arguments>(arguments)...);
  }
  void push_back(const T& item) { emplace_back(item); }
  void clear() { size_ = 0; }

  int size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* data() const { return data_; }
  T* begin() const { return data_; }
  T* end() const { return data_ + size_; }
  T& operator[](int i) const { return data_[i]; }
  T& back() const { return data_[size_ - 1]; }

 private:
  T* data_ = nullptr;
  int size_ = 0;
};

// Asks for data that is needed soon. A sweep jumps between short arrays, which the CPU cannot
// foresee.
template <typename T>
inline __attribute__((always_inline)) void prefetch(const T* data, int count) {
  const char* const end = reinterpret_cast<const char*>(data + count);
  for (const char* line = reinterpret_cast<const char*>(data); line < end; line += 64) {
    __builtin_prefetch(line, 0, 2);
  }
}

}  // namespace pfm
