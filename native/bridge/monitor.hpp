// Watches a solve: keeps the log, talks to the caller, and ends the solve when it must end.
#pragma once

#include <vector>

#include "pyfatrop_mu.h"
#include "support/timer.hpp"

namespace pfm::bridge {

// Thrown through Fatrop's loops, which have no other way out, and caught at the top of the solve.
struct Stop {
  pfm_status status;
  int failed_event = -1, row = -1, variable = -1;
};

class Monitor {
 public:
  void begin(pfm_solve& request);
  void set_max_iterations(const int& count);

  // These throw Stop.
  void call_back(int event);
  void check_clock();
  void check_iteration_limit() const;

  // Adds a row, or renews the last one if the iteration is the same. Returns whether it was added.
  bool record(pfm_log_row row);
  bool callback_failed() const { return callback_failed_; }
  bool reports_iterations() const { return request_->report_iterations; }

 private:
  pfm_solve* request_ = nullptr;
  std::vector<pfm_log_row> log_;
  int max_iterations_ = 1000;
  double deadline_ = 0, next_poll_ = 0;
  bool callback_failed_ = false;
};

}  // namespace pfm::bridge
