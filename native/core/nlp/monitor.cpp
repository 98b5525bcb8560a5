#include "nlp/monitor.hpp"

namespace pfm::nlp {
namespace {

constexpr double kPollInterval = 0.05;  // seconds between chances for Python to see a signal
// Seconds past the deadline. An iteration that ends by then leaves a whole result.
constexpr double kGrace = 0.01;
constexpr double kQuickInterval = 1e-4;
constexpr int kSkippedReadings = 7;
constexpr double kUnbounded = -1e40;

}  // namespace

void Monitor::reserve_log(Arena& arena) {
  arena_ = &arena;
  grow_log(static_cast<int>(std::min<double>(options_.max_iter, kMostReservedRows)) + 2);
}

void Monitor::grow_log(int capacity) {
  List<pfm_log_row> longer(*arena_, log_capacity_ = capacity);
  for (const pfm_log_row& row : log_) longer.push_back(row);
  log_ = longer;
}

void Monitor::begin(pfm_solve& request) {
  log_.clear();
  request.log = log_.data();
  request.log_size = 0;
  resume(request);
}

void Monitor::resume(pfm_solve& request) {
  request_ = &request;
  has_ended_ = is_aborted_ = false;
  const double started = now();
  deadline_ = started + request.max_wall_time;
  end_of_grace_ = kInfinity;
  next_poll_ = started + kPollInterval;
  last_reading_ = started;
  skipped_readings_ = 0;
}

bool Monitor::end(Ending ending) {
  if (!has_ended_) ending_ = ending;
  has_ended_ = true;
  return false;
}

bool Monitor::call_back(int event) {
  if (is_aborted_) return false;
  const int answer = caller_.answer(event);
  is_aborted_ = answer == PFM_CALLBACK_FAILED;
  return answer == PFM_CALLBACK_CONTINUE || end({PFM_STOPPED});
}

bool Monitor::interrupt() {
  is_aborted_ = true;
  return end({PFM_STOPPED, PFM_INTERRUPTED});
}

bool Monitor::check_clock() {
  if (skipped_readings_-- > 0) return true;
  const double time = now();
  // Reading the clock would be a large part of a tiny problem's iteration.
  const bool is_quick = time - std::exchange(last_reading_, time) < kQuickInterval;
  skipped_readings_ = is_quick && deadline_ == kInfinity ? kSkippedReadings : 0;
  return time < deadline_ ? poll(time) : end({PFM_TIME_LIMIT});
}

bool Monitor::poll(double time) {
  if (time < next_poll_) return true;
  next_poll_ = time + kPollInterval;
  return call_back(PFM_POLL);
}

bool Monitor::may_evaluate() {
  if (is_aborted_) return false;
  const double time = now();
  if (time >= deadline_) end_of_grace_ = std::min(end_of_grace_, time + kGrace);
  const bool is_solved = has_ended_ && ending_.status <= PFM_ACCEPTABLE;
  is_aborted_ = !(time < end_of_grace_ || is_solved ? poll(time) : end({PFM_TIME_LIMIT}));
  return !is_aborted_;
}

bool Monitor::check_limits(double largest_variable) {
  if (largest_variable > options_.diverging_iterates_tol || log_.back().objective < kUnbounded) {
    return end({PFM_DIVERGED});
  }
  return iteration() < options_.max_iter ? check_clock() : end({PFM_MAX_ITERATIONS});
}

bool Monitor::record(const pfm_log_row& row) {
  const bool is_new = log_.empty() || row.iteration > log_.back().iteration;
  if (is_new) {
    if (log_.size() == log_capacity_) grow_log(2 * log_capacity_);
    log_.push_back(row);
  } else {
    // The step stays as it was taken, but the point is now measured in another phase or scaling.
    log_.back().objective = row.objective;
    log_.back().primal_infeasibility = row.primal_infeasibility;
    log_.back().dual_infeasibility = row.dual_infeasibility;
  }
  request_->log = log_.data();
  request_->log_size = log_.size();
  return is_new && request_->report_iterations;
}

}  // namespace pfm::nlp
