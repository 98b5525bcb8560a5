// Accumulating timers that also count their calls, and stay right when an exception passes.
#pragma once

#if !defined(PFM_STANDALONE)
#include <chrono>
#endif
#include <cstdint>

namespace pfm {

// An export has no clock: a budget of iterations bounds its time.
inline double now() {
#if defined(PFM_STANDALONE)
  return 0;
#else
  using Clock = std::chrono::steady_clock;
  return std::chrono::duration<double>(Clock::now().time_since_epoch()).count();
#endif
}

struct Timer {
  double seconds = 0;
  std::int64_t calls = 0;
};

class Timed {
 public:
  explicit Timed(Timer& timer) : timer_(&timer), started_(now()) { ++timer.calls; }
  Timed(const Timed&) = delete;
  ~Timed() { timer_->seconds += now() - started_; }

  // One reading of the clock ends the first timer and starts this one.
  void switch_to(Timer& next) {
    const double time = now();
    timer_->seconds += time - started_;
    started_ = time;
    ++(timer_ = &next)->calls;
  }

 private:
  Timer* timer_;
  double started_;
};

}  // namespace pfm
