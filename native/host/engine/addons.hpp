// The libraries that load on first use. Each has one of these tables, under the name pfm_addon.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "control/driver.hpp"
#include "pyfatrop_mu.h"

namespace pfm::engine {

using GivenOptions = std::map<std::string, double>;

// One linear-quadratic system, with no interior-point method around it.
class LqDriver {
 public:
  enum Reuse { kNothing, kJacobian, kFactorisation };

  virtual ~LqDriver() = default;
  virtual void solve(pfm_lq_system& system) = 0;
};

struct FatropAddon {
  std::shared_ptr<control::Driver> (*make_driver)(const nlp::Instance&,
                                                  const structure::LayoutView&, const pfm_method&,
                                                  control::Surroundings, const GivenOptions&);
  std::unique_ptr<LqDriver> (*make_lq_driver)(const pfm_stages&, const pfm_method&);
  // Fatrop's own LU, as in pfm_lu. Returns the rank.
  int (*standard_lu)(double* entries, int rows, int cols, double tolerance, int* row_swaps,
                     int* col_swaps);
};

// All of it must outlive the solver.
struct SparseProblem {
  const nlp::Sparsity &hessian, &jacobian;
  const List<int>&fixed_variables, &free_rows;
  const double& most_megabytes;
};

struct SparseAddon {
  std::shared_ptr<kkt::GeneralSolver> (*make_solver)(SparseProblem, const std::string& blas_path);
  std::string (*blas_error)();
};

// Throws if it is missing.
const FatropAddon& fatrop_addon();

// Without its add-on, it estimates that it needs infinite memory.
class SparseSolver final : public kkt::GeneralSolver {
 public:
  explicit SparseSolver(SparseProblem problem) : problem_(problem) {}

  Estimate analyse() override;
  void forget() override { loaded_ ? loaded_->forget() : void(); }
  kkt::Verdict factor(const kkt::Matrices& matrices) override {
    return loaded_ ? loaded_->factor(matrices) : kkt::Verdict::kOutOfMemory;
  }
  bool solve(kkt::Vector rhs, kkt::Vector step) override { return loaded_->solve(rhs, step); }
  bool take_more_care() override { return loaded_ && loaded_->take_more_care(); }

 private:
  const SparseProblem problem_;
  std::shared_ptr<kkt::GeneralSolver> loaded_;
};

}  // namespace pfm::engine
