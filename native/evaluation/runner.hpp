// Runs a program's kernels on one solver's memory, across stages in vector lanes.
#pragma once

#include "evaluation/operations.hpp"
#include "evaluation/program.hpp"
#include "support/buffer.hpp"

namespace pfm::evaluation {

class Runner {
 public:
  Runner(const Program& program, double* memory, int memory_size, Host& host);

  // Returns false if an assertion, a rootfinder, an integrator or the host failed.
  bool run(int event);
  // The same, for the program's sweep.
  bool sweep();

 private:
  void run(const Kernel& kernel);

  const Program& program_;
  double* const memory_;
  Context context_;
  Buffer<Vec> frame_;
};

}  // namespace pfm::evaluation
