// Watches a solve: keeps the log, talks to the caller, and holds the reason why the solve ended.
//
// Whatever ends a solve calls end(), and then returns false all the way up.
#pragma once

#include "evaluation/executable.hpp"
#include "nlp/bounds.hpp"
#include "solve.h"
#include "support/buffer.hpp"
#include "support/timer.hpp"

namespace pfm::nlp {

struct Ending {
  pfm_status status;
  int cause = PFM_NO_CAUSE, row = -1, variable = -1;
};

// Hears of a solve's events, and answers as a pfm_callback does.
class Caller {
 public:
  virtual int answer(int event) = 0;

 protected:
  ~Caller() = default;
};

class Monitor final : public evaluation::Supervisor {
 public:
  static constexpr int kMostReservedRows = 100000;

  Monitor(const Options& options, Caller& caller) : options_(options), caller_(caller) {}

  // Only a solve of more than kMostReservedRows iterations takes more.
  void reserve_log(Arena& arena);
  void begin(pfm_solve& request);
  // For further work after a solve, whose log stays.
  void resume(pfm_solve& request);
  pfm_solve& request() const { return *request_; }
  Interval bounds_of(int place) const {
    return read_interval(request_->lower[place], request_->upper[place]);
  }

  // The first ending stands. Always false.
  bool end(Ending ending);
  void overrule(Ending ending) { ending_ = ending; }
  bool has_ended() const { return has_ended_; }
  const Ending& ending() const { return ending_; }
  // Nothing more can be evaluated: the caller's code has failed, or an evaluation was cut short.
  bool is_aborted() const { return is_aborted_; }

  // These return whether the solve may go on.
  bool call_back(int event);
  bool interrupt();
  bool check_clock();
  bool may_evaluate() override;
  bool check_limits(double largest_variable);

  // Adds a row, or renews the last one if the iteration is the same. Returns whether it is new and
  // the caller wants to see it.
  bool record(const pfm_log_row& row);
  int iteration() const { return log_.empty() ? 0 : static_cast<int>(log_.back().iteration); }

 private:
  void grow_log(int capacity);
  bool poll(double time);

  const Options& options_;
  Caller& caller_;
  pfm_solve* request_ = nullptr;
  Arena* arena_ = nullptr;
  List<pfm_log_row> log_;
  int log_capacity_ = 0;
  Ending ending_{};
  double deadline_ = 0, end_of_grace_ = 0, next_poll_ = 0, last_reading_ = 0;
  int skipped_readings_ = 0;
  bool has_ended_ = false, is_aborted_ = false;
};

inline pfm_timer reported(const Timer& timer) { return {timer.seconds, timer.calls}; }

}  // namespace pfm::nlp
