// The kernels that evaluate a model. Solves only read a program, so threads share it.
#pragma once

#include "evaluation/routines.hpp"
#include "evaluation/sweep.hpp"

namespace pfm::evaluation {

class Code;

// Evaluates what has no native form. Returns false if the solve must end.
class Host {
 public:
  virtual bool call_back(int event) = 0;

 protected:
  ~Host() = default;
};

// Runs on many instances, lanes() to a block. Input j of an instance is
// memory[gather[(block * inputs + j) * lanes + lane]], and output j goes to
// memory[output_offset + (block * outputs + j) * lanes + lane].
struct Kernel {
  int event, blocks, output_offset;
  std::shared_ptr<Code> code;
  Ints gather;
};

class Program {
 public:
  // `uses` ranks the code for a C compiler, which skips it at 0.
  RoutinePointer add_code(Listing listing, bool may_emit, int uses);
  void add_kernel(int event, const RoutinePointer& code, int blocks, Ints gather,
                  int output_offset);
  // Returns the number by which a listing invokes it.
  int add_routine(RoutinePointer routine);
  std::size_t frame_size(int routine) const;

  const Listing& listing(int code) const;
  // Only before the first solve.
  void use_compiled(int code, void* function);

  std::vector<Kernel> kernels;  // in the order in which they run
  std::vector<RoutinePointer> routines;
  std::vector<std::shared_ptr<Code>> codes;
  Ints code_uses;
  Sweep sweep;
  Reals tables{0};
  int exchange_offset = 0;  // in memory
};

}  // namespace pfm::evaluation
