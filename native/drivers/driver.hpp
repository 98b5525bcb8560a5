// What the C interface asks of an interior-point method: ours, or Fatrop's.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "ipm/horizon.hpp"
#include "nlp/functions.hpp"
#include "riccati/plain_stages.hpp"
#include "structure/layout.hpp"

namespace pfm::ipm {
class RealTime;
}  // namespace pfm::ipm

namespace pfm::sensitivity {
class Differentiator;
}

namespace pfm::drivers {

// Why the solves will start with the sparse solver, and what that then needs.
struct Start {
  int sparse_reason = PFM_NOT_SPARSE;
  double megabytes = 0;
  bool is_too_large = false;
};

class Driver {
 public:
  virtual ~Driver() = default;

  virtual const std::string& option_names() const = 0;
  virtual void set_option(const std::string& name, double value) = 0;
  // Call once, after the options, with bounds whose equalities are those of every later solve. Our
  // loop lets those solves also fix controls of one stage, by their bounds or by rows that have
  // nothing else.
  virtual Start prepare(const double* lower, const double* upper) = 0;
  // Standard, dense, structured, -, sparse; or -1 for a stage without equalities.
  virtual int usual_lu_mode(int stage) const = 0;
  virtual void solve(pfm_solve& request) = 0;
  // Only ours has these.
  virtual riccati::PlainStages* plain_stages() { return nullptr; }
  // Asking for either of these ends what the other had in hand.
  virtual sensitivity::Differentiator* differentiator() { return nullptr; }
  // The first horizon stands.
  virtual ipm::RealTime* real_time(const ipm::Horizon&) { return nullptr; }
};

// One linear-quadratic system, with no interior-point method around it.
class LqDriver {
 public:
  enum Reuse { kNothing, kJacobian, kFactorisation };

  virtual ~LqDriver() = default;
  virtual void solve(pfm_lq_system& system) = 0;
};

std::unique_ptr<Driver> make_own_driver(const nlp::HostedInstance& instance,
                                        const structure::Layout* layout, const pfm_method& method);
std::unique_ptr<LqDriver> make_own_lq_driver(const pfm_stages& stages, const pfm_method& method);

}  // namespace pfm::drivers
