// The kernels that evaluate a model, as a solve reads them. Nothing here depends on the vector
// width.
#pragma once

#include "evaluation/sweep.hpp"

namespace pfm::evaluation {

class Code;
class Routine;

// Fills memory at an event.
class Source {
 public:
  // Returns false if an assertion, a rootfinder, an integrator or the host failed.
  virtual bool run(int event) = 0;

 protected:
  ~Source() = default;
};

// Evaluates what has no native form. Returns false if the solve must end.
class Host {
 public:
  virtual bool call_back(int event) = 0;

 protected:
  ~Host() = default;
};

// Is asked now and then during a long evaluation.
class Supervisor {
 public:
  // After a no, the evaluation's results are not read.
  virtual bool may_evaluate() = 0;

 protected:
  ~Supervisor() = default;
};

// Runs on many instances, `lanes` to a block. Input j of an instance is
// memory[gather[(block * inputs + j) * lanes + lane]], and output j goes to
// memory[output_offset + (block * outputs + j) * lanes + lane].
struct Kernel {
  int event, instances, output_offset;
  const Code* code;
  Span<int> gather;
};

struct Executable {
  int lanes = 0;         // a multiple of the vector width
  Span<Kernel> kernels;  // in the order in which they run
  Span<const Routine*> routines;
  Span<double> tables;
  Sweep sweep;
  int exchange_offset = 0;  // in memory
};

}  // namespace pfm::evaluation
