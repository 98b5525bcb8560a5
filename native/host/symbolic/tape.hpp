// Reads the instructions of a casadi::Function, which takes microseconds each through Python.
#pragma once

#include "heap/lists.hpp"
#include "pyfatrop_mu.h"

namespace pfm::symbolic {

struct Tape {
  Tape(const pfm_casadi& casadi, const void* function, std::int64_t instructions, bool is_scalar);

  Ints operations;
  // Of an SX function only. For each instruction: how many registers it reads and how many it
  // writes, and then those.
  Ints words;
  Reals constants;
};

}  // namespace pfm::symbolic
