#include "bridge/monitor.hpp"

#include <algorithm>

namespace pfm::bridge {
namespace {

constexpr double kPollInterval = 0.05;  // seconds between chances for Python to see a signal
constexpr int kMostReservedRows = 100000;

}  // namespace

void Monitor::set_max_iterations(const int& count) {
  max_iterations_ = count;
  log_.reserve(std::clamp(count, 0, kMostReservedRows) + 2);
}

void Monitor::begin(pfm_solve& request) {
  request_ = &request;
  log_.clear();
  request.log = log_.data();
  request.log_size = 0;
  callback_failed_ = false;
  const double started = now();
  deadline_ = started + request.max_wall_time;
  next_poll_ = started + kPollInterval;
}

void Monitor::call_back(int event) {
  const int answer = request_->callback ? request_->callback(event) : int{PFM_CALLBACK_CONTINUE};
  if (answer == PFM_CALLBACK_CONTINUE) return;
  callback_failed_ = answer != PFM_CALLBACK_STOP;
  throw Stop{PFM_STOPPED};
}

void Monitor::check_clock() {
  const double time = now();
  if (time >= deadline_) throw Stop{PFM_TIME_LIMIT};
  if (time >= next_poll_) {
    next_poll_ = time + kPollInterval;
    call_back(PFM_POLL);
  }
}

void Monitor::check_iteration_limit() const {
  if (log_.back().iteration >= max_iterations_) throw Stop{PFM_MAX_ITERATIONS};
}

bool Monitor::record(pfm_log_row row) {
  const bool is_new = log_.empty() || row.iteration > log_.back().iteration;
  if (is_new) {
    log_.push_back(row);
  } else {
    // The step was taken in restoration, but the measures of the point are now the problem's own.
    log_.back().objective = row.objective;
    log_.back().primal_infeasibility = row.primal_infeasibility;
    log_.back().dual_infeasibility = row.dual_infeasibility;
  }
  request_->log = log_.data();
  request_->log_size = static_cast<std::int64_t>(log_.size());
  return is_new;
}

}  // namespace pfm::bridge
