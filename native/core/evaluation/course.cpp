#include "evaluation/course.hpp"

#include <algorithm>

namespace pfm::evaluation {
namespace {

constexpr double kShortestStep = 0x1p-48, kShortestLook = 0x1p-40;
constexpr double kGrowth = 64;  // of the error when the step doubles, at order 5
constexpr double kRoomToGrow = 0.7 / kGrowth;
constexpr double kScrap = 1.0 / 64;  // of a step; less joins the next one
// A hop is short enough to need no derivatives. Where rounding keeps the steps from getting any
// closer, it may be longer.
constexpr double kSliver = 0x1p-38, kWideSliver = 0x1p-20, kSliverOfStep = 0x1p-10;
constexpr int kUsualApproaches = 12;

}  // namespace

Course::Course(double first, double longest, int most_steps)
    : longest_(longest), steps_left_(most_steps), looks_left_(most_steps / 4 + 10) {
  while (share_ > std::min(first, longest) && share_ > kShortestStep) share_ /= 2;
}

bool Course::is_lost() const { return done_ < 1 && (share_ < kShortestStep || steps_left_ <= 0); }

double Course::sliver() const {
  const double most = approaches_ > kUsualApproaches ? kWideSliver : kSliver;
  return std::clamp(kSliverOfStep * share_, 4 * kShortestStep, most);
}

bool Course::wants_to_hop() const {
  return is_open() && is_closing_in() && ahead.distance <= sliver();
}

double Course::end() const {
  const double on_grid = std::min(1.0, (std::floor(done_ / share_ + kScrap) + 1) * share_);
  if (!is_closing_in()) return on_grid;
  return std::min({on_grid, beyond_, done_ + (ahead.distance - ahead.doubt)});
}

void Course::accept(double error) {
  const double next = end();
  last_length_ = next - done_;
  done_ = next;
  --steps_left_;
  approaches_ = is_closing_in() ? approaches_ + (last_length_ < kWideSliver) : 0;
  const bool is_aligned = std::fmod(done_, 2 * share_) == 0;
  if (error < kRoomToGrow && last_length_ >= share_ && is_aligned && 2 * share_ <= longest_)
    share_ *= 2;
}

void Course::shorten(double divisor) {
  const double tried = length();
  while (share_ >= 2 * tried && share_ >= kShortestStep) share_ /= 2;
  share_ /= divisor;
}

void Course::refuse(double error) {
  // Newton's method may fail on a step that holds a jump.
  if (error != error && !is_closing_in() && ahead.distance < length()) {
    beyond_ = end();
    return;
  }
  shorten(error <= kGrowth ? 2 : error <= kGrowth * kGrowth ? 4 : 8);
}

void Course::close_in(const Switch& found, double reach) {
  ahead = found;
  beyond_ = done_ + std::max(reach, kShortestStep);
}

bool Course::look_closer() {
  if (looks_left_ == 0 || length() < kShortestLook) return false;
  --looks_left_;
  shorten(2);
  return true;
}

void Course::hop(double length) {
  done_ = length < 1 - done_ ? done_ + length : 1;
  beyond_ = 0;
  approaches_ = 0;
  --steps_left_;
}

bool Course::needs_new_slope() const {
  return is_open() && !is_closing_in() && last_length_ < kScrap * share_ / 2;
}

}  // namespace pfm::evaluation
