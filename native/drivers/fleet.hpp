// Keeps a driver for each set of equalities and free rows that an engine meets.
//
// Which driver solves depends on the bounds alone, and never on earlier solves. Our loop can hold a
// control at its bounds, or at those of a row that has only that control, without an equality for
// it. So the controls that a schedule switches off need no new driver.
#pragma once

#include <list>
#include <map>
#include <mutex>

#include "drivers/arrangement.hpp"
#include "drivers/driver.hpp"

namespace pfm::drivers {

using DriverMaker = std::unique_ptr<Driver> (*)(const nlp::HostedInstance&,
                                                const structure::Layout*, const pfm_method&);

// What the engines of one solver share, from any thread.
class Blueprint {
 public:
  Blueprint(std::shared_ptr<const nlp::Functions> given, const pfm_settings& settings,
            DriverMaker maker);

  std::shared_ptr<const Arrangement> arrange(const Ints& kinds);
  bool needs_stages() const;
  // For the drivers that are specialised from now on.
  void offer(Span<riccati::SpecialKernels> kernels);
  void specialise(Driver& driver);

  const std::shared_ptr<const nlp::Functions> functions;
  const pfm_method method;
  const DriverMaker make_driver;
  const double sense;
  Wishes wishes;
  std::map<std::string, double> options;
  Ints is_slack;
  Ints bounded_variable;  // for each place, the one variable that its bounds limit, or else -1

 private:
  std::mutex mutex_;
  std::map<Ints, std::weak_ptr<const Arrangement>> arrangements_;
  std::vector<riccati::SpecialKernels> offered_;
  int arranged_ = 0;
};

class Fleet {
 public:
  struct Berth {
    Ints kinds;
    std::shared_ptr<const Arrangement> arrangement;
    std::unique_ptr<Driver> driver{};
    Start start{};
  };
  enum Effort { kNothing, kStages, kDriver };
  struct Range {
    int first, last;
  };

  Fleet(Blueprint& blueprint, double* memory, nlp::Caller& caller);

  // Makes the berth for these bounds the current one. Returns PFM_READY, or why it is not.
  // Outside the range they are valid, and as in the last call.
  int select(const double* lower, const double* upper, Range changed, Effort effort);
  const Berth* current() const { return current_; }

  Ints serials;  // of the arrangements that are kept

 private:
  bool read_kinds(const double* lower, const double* upper, Range changed);
  bool find_held_places(Effort effort);
  Berth* berth_without(const Ints& places, Effort effort);
  void make_driver(const double* lower, const double* upper);

  Blueprint& blueprint_;
  double* const memory_;
  nlp::Caller& caller_;
  const int rows_, places_, most_kept_;
  std::list<Berth> berths_;  // the latest first
  Berth* current_ = nullptr;
  Ints kinds_, loosened_, held_;
};

}  // namespace pfm::drivers
