// Keeps a driver for each set of equalities and free rows that an engine meets.
//
// Which driver solves depends on the bounds alone, and never on earlier solves. Our loop can hold a
// control at its bounds, or at those of a row that has only that control, without an equality for
// it. So the controls that a schedule switches off need no new driver.
#pragma once

#include <list>

#include "engine/derivatives.hpp"
#include "engine/setup.hpp"

namespace pfm::engine {

// An arrangement, and as much as has been made for it.
struct CachedDriver {
  Ints kinds;
  std::shared_ptr<const Arrangement> arrangement;
  HeapArena arena;
  std::shared_ptr<control::Driver> fatrop;
  control::Driver* driver = nullptr;
  std::optional<SparseSolver> sparse;
  std::optional<Derivatives> derivatives;
  std::optional<ipm::Horizon> horizon;
  // Why the solves will start with the sparse solver, and what that then needs.
  int sparse_reason = PFM_NOT_SPARSE;
  double megabytes = 0;
};

class DriverCache {
 public:
  enum Effort { kNothing, kStages, kDriver };

  DriverCache(SharedSetup& setup, double* memory, control::Surroundings around);

  // Makes the entry for these bounds the current one. Returns PFM_READY, or why it is not. Before
  // `first` and from `last` on, they are valid and as in the last call.
  int select(const double* lower, const double* upper, int first, int last, Effort effort);
  CachedDriver* current() const { return current_; }

  Ints serials;  // of the arrangements that are kept

 private:
  bool read_kinds(const double* lower, const double* upper, int first, int last);
  bool find_held_places(Effort effort);
  CachedDriver* entry_without(const Ints& places, Effort effort);
  void make_driver(const double* lower, const double* upper);

  SharedSetup& setup_;
  double* const memory_;
  const control::Surroundings around_;
  const int rows_, places_, most_kept_;
  std::list<CachedDriver> entries_;  // the latest first
  CachedDriver* current_ = nullptr;
  Ints kinds_, loosened_, held_;
};

}  // namespace pfm::engine
