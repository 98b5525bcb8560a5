#include "evaluation/runner.hpp"

#include <algorithm>

#include "evaluation/code.hpp"
#include "solve.h"

namespace pfm::evaluation {

Runner::Runner(Arena& arena, const Executable& program, double* memory, int memory_size, Host* host,
               Supervisor& supervisor)
    : program_(program),
      memory_(memory),
      context_{&apply,
               program.tables,
               {memory, memory_size},
               program.routines.data(),
               host,
               &supervisor,
               0,
               memory + program.exchange_offset,
               Bits{},
               Vec{}} {
  std::size_t size = 0;
  for (const Kernel& kernel : program.kernels) {
    const int blocks = runs_wide(*kernel.code)
                           ? std::min((kernel.instances + kLanes - 1) / kLanes, Code::kWideBlocks)
                           : 1;
    size = std::max(size, blocks * kernel.code->frame_size);
  }
  frame_ = static_cast<Vec*>(arena.take(size * program.lanes * sizeof(double)));
}

// An export's blocks may be wider than its vectors, so it never does.
bool Runner::runs_wide(const Code& code) const {
  return code.prefers_wide_runs() && code.listing.output_stride == 0;
}

bool Runner::run(int event) {
  context_.failed = Bits{};
  if (event == PFM_SWEEP) {
    sweep();
  } else {
    for (const Kernel& kernel : program_.kernels) {
      if (kernel.event == event) run(kernel);
    }
  }
  return !any_lane(context_.failed);
}

void Runner::sweep() {
  const Sweep& plan = program_.sweep;
  for (const auto& [first, count] : plan.cleared) std::fill_n(memory_ + first, count, 0.0);
  for (const Sweep::Step& step : plan.steps) {
    if (step.kernel >= 0) run(program_.kernels[step.kernel]);
    for (const Sweep::Term& term : step.terms)
      memory_[term.target] += term.weight * memory_[term.source];
    for (const Sweep::TableTerm& term : step.table_terms) {
      if (const double place = memory_[term.place]; place >= 0 && place < plan.mirrored)
        memory_[term.target + static_cast<int>(place)] += term.weight * memory_[term.source];
    }
  }
}

void Runner::run(const Kernel& kernel) {
  const Code& code = *kernel.code;
  const bool is_wide = runs_wide(code);
  const int lanes = program_.lanes;
  const double* const memory = memory_;
  Vec* const frame = frame_;
  for (int first = 0, blocks; first < kernel.instances; first += blocks * kLanes) {
    const int left = (kernel.instances - first + kLanes - 1) / kLanes, lane = first & (lanes - 1);
    blocks = is_wide ? std::min(left, Code::kWideBlocks) : 1;
    const int* index = kernel.gather.data() + (first - lane) * code.inputs + lane;
    for (int j = 0, count = blocks * code.inputs; j < count; ++j, index += lanes)
      frame[j] = gather(memory, index);
    double* const outputs = memory_ + kernel.output_offset + (first - lane) * code.outputs + lane;
    is_wide ? code.interpret(blocks, frame, outputs, context_) : code.run(frame, outputs, context_);
  }
}

}  // namespace pfm::evaluation
