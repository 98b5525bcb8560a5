// Index arrays and counting sorts. Set-up is made of these.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "support/span.hpp"

namespace pfm {

using Ints = std::vector<int>;
using Reals = std::vector<double>;

template <typename T>
std::vector<T> copy_of(Span<T> all) {
  return {all.begin(), all.end()};
}

template <typename T, typename Sequence>
void extend(std::vector<T>& to, const Sequence& more) {
  to.insert(to.end(), more.begin(), more.end());
}

inline Ints count_up(int count, int first = 0) {
  Ints numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

// Many lists of integers in one array.
struct Lists {
  int size() const { return length(start) - 1; }
  Span<int> operator[](int i) const { return {items.data() + start[i], start[i + 1] - start[i]}; }
  Span<int> back() const { return (*this)[size() - 1]; }
  // The lists [first, last) as one.
  Span<int> joined(int first, int last) const {
    return {items.data() + start[first], start[last] - start[first]};
  }
  void close_list() { start.push_back(length(items)); }

  Ints start{0}, items;
};

// List k gets item(i) for each i below `count` with key(i) == k, in order. Negative keys drop out.
template <typename Key, typename Item>
Lists group(int lists, int count, Key key, Item item) {
  Lists made;
  made.start.assign(lists + 2, 0);
  for (int i = 0; i < count; ++i) {
    if (const int k = key(i); k >= 0) ++made.start[k + 2];
  }
  std::partial_sum(made.start.begin(), made.start.end(), made.start.begin());
  made.items.resize(made.start.back());
  for (int i = 0; i < count; ++i) {
    if (const int k = key(i); k >= 0) made.items[made.start[k + 1]++] = item(i);
  }
  made.start.pop_back();
  return made;
}

template <typename Key>
Lists group(int lists, int count, Key key) {
  return group(lists, count, key, [](int i) { return i; });
}

// The items, sorted stably by their keys.
template <typename Key>
Lists regroup(int lists, const Ints& items, Key key) {
  return group(
      lists, length(items), [&](int i) { return key(items[i]); }, [&](int i) { return items[i]; });
}

inline Ints tally(int size, const Ints& keys) {
  Ints counts(size);
  for (const int key : keys) ++counts[key];
  return counts;
}

inline int largest(Span<int> values, int least = 0) {
  for (const int value : values) least = std::max(least, value);
  return least;
}

template <typename T>
double median(std::vector<T> values) {
  if (values.empty()) return 0;
  std::sort(values.begin(), values.end());
  return (static_cast<double>(values[(values.size() - 1) / 2]) + values[values.size() / 2]) / 2;
}

// A set of small integers that is emptied in constant time.
class Marks {
 public:
  explicit Marks(int size = 0) : stamps_(size) {}
  void grow(int size) { stamps_.resize(std::max<std::size_t>(size, stamps_.size())); }
  void clear() { ++now_; }
  bool has(int i) const { return stamps_[i] == now_; }
  // Returns whether it is new.
  bool add(int i) {
    const bool is_new = !has(i);
    stamps_[i] = now_;
    return is_new;
  }

 private:
  std::vector<std::uint32_t> stamps_;
  std::uint32_t now_ = 1;
};

inline std::uint64_t mix(std::uint64_t hash, std::uint64_t value) {
  hash = (hash + value + 1) * 0x9E3779B97F4A7C15;
  return hash ^ hash >> 29;
}

struct HashOfInts {
  std::size_t operator()(Span<int> values) const {
    std::uint64_t hash = 0;
    for (const int value : values) hash = mix(hash, value);
    return hash;
  }
};

}  // namespace pfm
