// The linear system of one Newton step, and what a solver of it must do.
//
//   [ W + diag(d)   J' ] [ dx ]     [ rx ]
//   [ J            -D  ] [ dy ] = - [ ry ]
//
// It is in the user's own variables and rows. D is diagonal: positive for an inequality, and zero
// for an equality unless those are damped. A fixed variable has dx = 0 and a free row dy = 0, in
// place of their equations. The inertia is right if there is a negative eigenvalue for each row.
#pragma once

#include <cstdint>

namespace pfm::kkt {

// They must stay unchanged from a factorisation to its solves. The values are as in nlp::Model.
struct Matrices {
  const double* jacobian = nullptr;
  const double* hessian = nullptr;  // null for zero
  const double* diagonal = nullptr;
  const double* damping = nullptr;
  bool damps_equalities = false;
  // Equal versions mean equal values, so that work can be kept.
  std::int64_t jacobian_version = 0, hessian_version = 0;
};

struct Vector {
  double *x, *y;
};

// kRecanted withdraws the earlier verdicts of a search, which came from a recursion without digits.
enum class Verdict { kSuccess, kIndefinite, kSingular, kOutOfMemory, kRecanted };

class Solver {
 public:
  // After this, no result depends on an earlier system.
  virtual void forget() = 0;
  virtual Verdict factor(const Matrices& matrices) = 0;
  // Returns false if rows that were dropped as dependent contradict the others.
  virtual bool solve(Vector rhs, Vector step) = 0;
  // What rounding can leave in the residual of a solve, from the largest entries of its vectors.
  virtual double residual_bound(double /*x*/, double /*y*/, double /*rhs*/) const {
    return __builtin_inf();
  }
  // Makes later factorisations more careful. Returns false if they cannot be.
  virtual bool take_more_care() { return false; }

 protected:
  ~Solver() = default;
};

// A solver for any pattern, which an export does not have.
class GeneralSolver : public Solver {
 public:
  struct Estimate {
    double flops, megabytes;
  };
  // Orders the matrix, from its pattern alone. If memory runs out, the estimate is infinite.
  virtual Estimate analyse() = 0;

 protected:
  ~GeneralSolver() = default;
};

}  // namespace pfm::kkt
