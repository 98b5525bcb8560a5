// A solve in the manner of CasADi's nlpsol, for its external interface.
#pragma once

#include "control/controller.hpp"

namespace pfm::standalone {

using control::Controller, control::Quantity;

struct CasadiCall {
  enum Input { kX0, kP, kLbx, kUbx, kLbg, kUbg, kLamX0, kLamG0 };
  enum Output { kX, kF, kG, kLamX, kLamG, kLamP };

  // A null argument is zeros, and a null result is not wanted. Returns whether CasADi should raise.
  bool run(Controller& solver, const double* const* arguments, double* const* results) const {
    const double zero = 0;
    const auto given = [&](Input input) { return arguments[input] ? arguments[input] : &zero; };
    const auto count = [&](Input input, Quantity quantity) {
      return arguments[input] ? quantity.index.size() : 1;
    };
    const auto set_bounds = [&](Quantity quantity, Input lower, Input upper) {
      return solver.set_bounds(quantity, given(lower), nullptr, count(lower, quantity), false) ||
             solver.set_bounds(quantity, nullptr, given(upper), count(upper, quantity), false);
    };
    if (solver.set_guess(x, given(kX0), count(kX0, x)) ||
        solver.set_parameters(p, given(kP), count(kP, p)) || set_bounds(x, kLbx, kUbx) ||
        set_bounds(g, kLbg, kUbg) || solver.set_multipliers(x, given(kLamX0), count(kLamX0, x)) ||
        solver.set_multipliers(g, given(kLamG0), count(kLamG0, g)))
      return true;
    if (results[kLamP]) std::fill_n(results[kLamP], p.index.size(), 0.0);
    const int status = solver.solve(is_warm, finds_lam_p ? results[kLamP] : nullptr);
    if (status == control::kBadBounds) return true;
    if (results[kF]) *results[kF] = solver.objective();
    solver.read_values(x, results[kX], x.index.size());
    solver.read_values(g, results[kG], g.index.size());
    solver.read_multipliers(x, results[kLamX], x.index.size());
    solver.read_multipliers(g, results[kLamG], g.index.size());
    return raises_on_failure && status > PFM_ACCEPTABLE;
  }

  Quantity x, g, p;
  bool is_warm, finds_lam_p, raises_on_failure;
};

}  // namespace pfm::standalone
