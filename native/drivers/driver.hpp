// What the C interface asks of an interior-point method: ours, or Fatrop's.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "nlp/functions.hpp"
#include "structure/layout.hpp"

namespace pfm::drivers {

struct Start {
  int sparse_reason = PFM_NOT_SPARSE;
  double megabytes = 0;
};

// pyfatrop_mu.h describes each method.
class Driver {
 public:
  virtual ~Driver() = default;

  virtual const std::string& option_names() const = 0;
  virtual void set_option(const std::string& name, double value) = 0;
  virtual Start prepare(const double* lower, const double* upper) = 0;
  virtual int usual_lu_mode(int stage) const = 0;
  virtual void solve(pfm_solve& request) = 0;
  // After a solve that succeeded. Returns whether there is a derivative.
  virtual bool differentiate(const std::vector<int>& places, pfm_solve& request, double* out) = 0;
};

// One linear-quadratic system, with no interior-point method around it.
class LqDriver {
 public:
  enum Reuse { kNothing, kJacobian, kFactorisation };

  virtual ~LqDriver() = default;
  virtual void solve(pfm_lq_system& system) = 0;
};

std::unique_ptr<Driver> make_own_driver(const nlp::Instance& instance,
                                        const structure::Layout* layout, const pfm_method& method);
std::unique_ptr<LqDriver> make_own_lq_driver(const pfm_stages& stages, const pfm_method& method);

}  // namespace pfm::drivers
