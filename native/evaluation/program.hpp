// Evaluates the model: kernels that run across stages in vector lanes, and the linear maps that
// add their outputs straight into the solver's blocks.
#pragma once

#include <vector>

#include "evaluation/operations.hpp"
#include "pyfatrop_mu.h"
#include "support/buffer.hpp"

namespace pfm::evaluation {

// Copies an index array, which must lie in [lowest, limit).
std::vector<int> checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit);

class LinearMap {
 public:
  LinearMap(const pfm_map& map, std::int64_t memory_size);

  int size() const { return static_cast<int>(base_.size()); }
  // Writes the outputs [first, last) to out[0], out[1], ...; `first` is 0 or the split.
  void apply(const double* memory, double* out, int first, int last) const;
  void apply(const double* memory, double* out) const { apply(memory, out, 0, size()); }

 private:
  struct Term {
    int target, source;
    double weight;
  };
  std::vector<double> base_;
  std::vector<Term> terms_;  // sorted by target
};

class Program {
 public:
  explicit Program(const pfm_model& model);

  void run(int event);

 private:
  struct Instruction {
    Operation operation;
    int result, a, b;
  };
  using Compiled = void (*)(const Vec* inputs, double* outputs, Vec* registers, decltype(&apply));
  struct Kernel {
    Kernel(const pfm_kernel& kernel, std::int64_t memory_size);
    int event, blocks, inputs, outputs, registers, output_offset;
    std::vector<Instruction> code;
    std::vector<double> constants;
    std::vector<int> gather;
    Compiled compiled;
  };

  Vec gather_input(const Kernel& kernel, int block, int input) const;
  void run_compiled(const Kernel& kernel);
  template <int kBlocks>
  void interpret(const Kernel& kernel, int first_block);

  double* memory_;
  std::vector<Kernel> kernels_;
  Buffer<Vec> work_;
};

}  // namespace pfm::evaluation
