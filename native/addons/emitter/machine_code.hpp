// Turns kernels into vector machine code in this process, in time linear in their length.
//
// Each instruction stays the IEEE operation that the interpreter does, so both give the same bits.
#pragma once

#include <vector>

#include "evaluation/operations.hpp"

namespace pfm::evaluation {

class MachineCode {
 public:
  explicit MachineCode(const Listing& listing);
  MachineCode(const MachineCode&) = delete;
  ~MachineCode();

  // Null if the system forbids making memory executable, or the kernel is too long to address.
  CompiledKernel entry() const { return reinterpret_cast<CompiledKernel>(pages_); }
  // Vectors of work space that it needs.
  int spills() const { return spills_; }

 private:
  std::vector<double> constants_;  // aligned enough for SSE2's operands
  void* pages_ = nullptr;
  std::size_t size_ = 0;
  int spills_ = 0;
};

}  // namespace pfm::evaluation
