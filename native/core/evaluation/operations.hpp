// The operations of a kernel, and the routines that it invokes, on one vector of instances.
#pragma once

#include <cstddef>

#include "evaluation/executable.hpp"
#include "evaluation/instructions.hpp"
#include "support/simd.hpp"

namespace pfm::evaluation {

struct Context;

// Its frame holds its arguments, then its results, and then its work space. It must not throw, and
// a lane's results must not depend on the other lanes.
class Routine {
 public:
  Routine(int argument_count, int result_count, std::size_t work = 0)
      : inputs(argument_count), outputs(result_count), frame_size(work + inputs + outputs) {}
  virtual void run(Vec* frame, Context& context) const = 0;

  const int inputs, outputs;
  std::size_t frame_size;

 protected:
  ~Routine() = default;
};

constexpr int kFirstRoutine = 256;

// Any operation from sqrt on, or else kFirstRoutine + n to run routine n on the frame `result`.
// Machine code calls it too, so it gives the interpreter's bits.
void apply(int operation, const Vec* a, const Vec* b, Vec* result, Context* context);

// Returns false if the C library has no vector version of it. An export uses none.
bool apply_vector_math(int operation, const Vec* a, const Vec* b, Vec* result);

// Machine code relies on `call` coming first. A place that is out of range reads place 0.
struct Context {
  static constexpr std::int64_t kWorkBetweenPolls = 1 << 17;  // in vector operations, roughly

  // Whatever iterates reports its work here.
  bool may_go_on(std::int64_t work) {
    if ((unpolled_work += work) < kWorkBetweenPolls) return true;
    if (!supervisor->may_evaluate()) return false;
    unpolled_work = 0;
    return true;
  }

  decltype(&apply) call;
  Span<double> tables, memory;
  const Routine* const* routines;
  Host* host;
  Supervisor* supervisor;
  std::int64_t unpolled_work;
  double* exchange;  // in memory, for what the host evaluates
  Bits failed;       // lanes
  Vec cosine;        // from the last sincos
};

using CompiledKernel = void (*)(Vec* frame, double* outputs, Vec* work, Context*);

}  // namespace pfm::evaluation
