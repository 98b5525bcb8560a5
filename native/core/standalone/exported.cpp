#include "standalone/exported.hpp"

namespace pfm::standalone {

Exported::Exported(Arena& arena, const Image& image, Span<riccati::SpecialKernels> kernels,
                   Controller* exact)
    : Controller(arena, image.tables, image.options, image.sense, image.rates),
      image_(image),
      runner_(arena, image.tables.kernels, memory_, image.tables.memory_size, nullptr, monitor_),
      drivers_(arena, image.arrangements.size()) {
  horizon_ = image.horizon;
  if (!image.has_exact_hessian) exact_ = exact;
  for (const Arranged& arranged : image.arrangements) {
    auto& driver = arena.make<control::LoopDriver>(
        arena, nlp::Instance{tables_, arranged.jacobian, memory_, sense_, image.is_slack},
        &arranged.layout, pfm_method{image.lu_mode, 0, static_cast<int>(kkt::Choice::kRiccati)},
        control::Surroundings{options_, monitor_, runner_});
    // The arrangement's own equalities, without those that a solve may come and go with.
    for (int place = 0; place < state_.places; ++place) {
      state_.lower[place] = arranged.freedom[place] == kStaysFree ? -nlp::kInfinity : 0;
      state_.upper[place] = arranged.freedom[place] == kStaysEqual ? 0 : nlp::kInfinity;
    }
    driver.system.prepare(state_.lower, state_.upper, nullptr);
    driver.system.plain_stages()->specialise(kernels);
    if (!image.only_gives_gain) driver.loop();
    if (!horizon_.states.empty() && !image.only_gives_gain) driver.real_time(horizon_);
    if (!horizon_.states.empty() && image.has_exact_hessian) driver.response();
    drivers_.push_back(&driver);
  }
  std::copy(image.lower.begin(), image.lower.end(), state_.lower.data());
  std::copy(image.upper.begin(), image.upper.end(), state_.upper.data());
  std::copy(image.guess.begin(), image.guess.end(), state_.values.data());
  std::copy(image.guess.begin(), image.guess.end(), guess_.data());
  std::copy(image.parameters.begin(), image.parameters.end(), state_.parameters.data());
  driver_ = drivers_[0];
}

bool Exported::suits(const Arranged& arranged) const {
  int faults = 0;
  for (int place = 0; place < state_.places; ++place) {
    const double lower = state_.lower[place], upper = state_.upper[place];
    const int freedom = arranged.freedom[place];
    const bool is_free =
        (place < state_.rows) & (lower <= -nlp::kNoBound) & (upper >= nlp::kNoBound);
    const int found = lower == upper ? kStaysEqual : is_free ? kStaysFree : kStaysUnequal;
    faults += !(nlp::Interval{lower, upper}.is_valid() &
                ((found == freedom) | ((freedom == kMayBeHeld) & !is_free)));
  }
  return faults == 0;
}

bool Exported::select_driver(Range) {
  for (int i = 0; i < drivers_.size(); ++i) {
    if (suits(image_.arrangements[i])) return driver_ = drivers_[i], true;
  }
  return false;
}

}  // namespace pfm::standalone
