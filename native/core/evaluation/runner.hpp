// Runs a program's kernels on one solver's memory, across stages in vector lanes.
#pragma once

#include "evaluation/executable.hpp"
#include "evaluation/operations.hpp"
#include "support/buffer.hpp"

namespace pfm::evaluation {

class Runner final : public Source {
 public:
  // The host may be null if nothing is foreign.
  Runner(Arena& arena, const Executable& program, double* memory, int memory_size, Host* host,
         Supervisor& supervisor);

  bool run(int event) override;

 private:
  void sweep();
  void run(const Kernel& kernel);
  bool runs_wide(const Code& code) const;

  const Executable& program_;
  double* const memory_;
  Context context_;
  Vec* frame_;
};

}  // namespace pfm::evaluation
