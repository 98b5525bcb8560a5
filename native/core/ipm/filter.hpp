// Pairs of violation and barrier value that later iterates must improve on, in one or the other.
#pragma once

#include <algorithm>
#include <array>

namespace pfm::ipm {

struct Merit {
  double violation, barrier;
};

class Filter {
 public:
  void clear() { count_ = 0; }

  bool admits(Merit trial) const {
    return std::none_of(entries_.begin(), entries_.begin() + count_, [&](Merit entry) {
      return trial.violation > entry.violation && trial.barrier > entry.barrier;
    });
  }

  // A full filter forgets its oldest entry.
  void add(Merit added) {
    const auto first = entries_.begin();
    auto last = std::remove_if(first, first + count_, [&](Merit entry) {
      return entry.violation >= added.violation && entry.barrier >= added.barrier;
    });
    if (last == entries_.end()) last = std::copy(first + 1, last, first);
    *last = added;
    count_ = static_cast<int>(last - first) + 1;
  }

 private:
  std::array<Merit, 512> entries_;
  int count_ = 0;
};

}  // namespace pfm::ipm
