// Evaluates the model with kernels that run across stages in vector lanes.
#pragma once

#include <vector>

#include "evaluation/machine_code.hpp"
#include "pyfatrop_mu.h"
#include "support/buffer.hpp"

namespace pfm::evaluation {

class Program {
 public:
  explicit Program(const pfm_model& model);

  void run(int event);

 private:
  struct Kernel {
    Kernel(const pfm_kernel& kernel, std::int64_t memory_size);
    int event, blocks, inputs, outputs, registers, output_offset;
    std::vector<Instruction> code;
    std::vector<double> constants;
    std::vector<int> gather;
    std::unique_ptr<MachineCode> emitted;
    CompiledKernel compiled;
  };

  Vec gather_input(const Kernel& kernel, int block, int input) const;
  void run_compiled(const Kernel& kernel);
  template <int kBlocks>
  void interpret(const Kernel& kernel, int first_block);

  double* memory_;
  Context context_;
  std::vector<Kernel> kernels_;
  Buffer<Vec> work_;
};

}  // namespace pfm::evaluation
