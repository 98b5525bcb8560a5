// A view of an array that lives elsewhere.
#pragma once

namespace pfm {

template <typename Sequence>
int length(const Sequence& sequence) {
  return static_cast<int>(sequence.size());
}

template <typename T>
class Span {
 public:
  Span() = default;
  constexpr Span(const T* first, int count) : first_(first), count_(count) {}
  template <typename Array, typename = typename Array::value_type>
  Span(const Array& all) : Span(all.data(), length(all)) {}

  const T* data() const { return first_; }
  const T* begin() const { return first_; }
  const T* end() const { return first_ + count_; }
  int size() const { return count_; }
  bool empty() const { return count_ == 0; }
  const T& operator[](int i) const { return first_[i]; }
  const T& front() const { return first_[0]; }
  const T& back() const { return first_[count_ - 1]; }
  Span part(int from, int count) const { return {first_ + from, count}; }
  Span from(int first) const { return part(first, count_ - first); }

 private:
  const T* first_ = nullptr;
  int count_ = 0;
};

}  // namespace pfm
