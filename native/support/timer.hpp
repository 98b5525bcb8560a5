// Accumulating timers that also count their calls, and stay right when an exception passes.
#pragma once

#include <chrono>
#include <cstdint>

namespace pfm {

inline double now() {
  using Clock = std::chrono::steady_clock;
  return std::chrono::duration<double>(Clock::now().time_since_epoch()).count();
}

struct Timer {
  double seconds = 0;
  std::int64_t calls = 0;
};

class Timed {
 public:
  explicit Timed(Timer& timer) : timer_(timer), started_(now()) { ++timer.calls; }
  Timed(const Timed&) = delete;
  ~Timed() { timer_.seconds += now() - started_; }

 private:
  Timer& timer_;
  double started_;
};

}  // namespace pfm
