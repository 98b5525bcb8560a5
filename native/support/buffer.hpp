// A fixed, cache-line aligned array.
#pragma once

#include <cstddef>
#include <cstring>
#include <memory>
#include <new>

namespace pfm {

template <typename T>
class Buffer {
 public:
  Buffer() = default;

  explicit Buffer(std::size_t count) : Buffer(uninitialised(count)) {
    std::memset(data_.get(), 0, count * sizeof(T));
  }

  // For worst-case capacities: pages that are never written are never resident.
  static Buffer uninitialised(std::size_t count) {
    Buffer buffer;
    buffer.data_.reset(static_cast<T*>(::operator new(count * sizeof(T), kAlignment)));
    return buffer;
  }

  operator T*() const { return data_.get(); }
  T* data() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Release {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };
  std::unique_ptr<T, Release> data_;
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
