#include "evaluation/runner.hpp"

#include "evaluation/code.hpp"

namespace pfm::evaluation {

Runner::Runner(const Program& program, double* memory, int memory_size, Host& host)
    : program_(program),
      memory_(memory),
      context_{&apply,
               program.tables,
               {memory, memory_size},
               program.routines.data(),
               &host,
               memory + program.exchange_offset,
               Bits{}} {
  std::size_t size = 0;
  for (const Kernel& kernel : program.kernels) {
    const int blocks =
        kernel.code->prefers_wide_runs() ? std::min(kernel.blocks, Code::kWideBlocks) : 1;
    size = std::max(size, blocks * kernel.code->frame_size);
  }
  frame_ = Buffer<Vec>::uninitialised(size);
}

bool Runner::run(int event) {
  context_.failed = Bits{};
  for (const Kernel& kernel : program_.kernels) {
    if (kernel.event == event) run(kernel);
  }
  return !any_lane(context_.failed);
}

bool Runner::sweep() {
  const Sweep& plan = program_.sweep;
  context_.failed = Bits{};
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
  return !any_lane(context_.failed);
}

void Runner::run(const Kernel& kernel) {
  const Code& code = *kernel.code;
  const bool is_wide = code.prefers_wide_runs();
  const int* index = kernel.gather.data();
  double* outputs = memory_ + kernel.output_offset;
  Vec* const frame = frame_;
  for (int left = kernel.blocks, blocks; left > 0; left -= blocks) {
    blocks = is_wide ? std::min(left, Code::kWideBlocks) : 1;
    for (int j = 0, count = blocks * code.inputs; j < count; ++j, index += kLanes) {
      frame[j] = gather(memory_, index);
    }
    is_wide ? code.interpret(blocks, frame, outputs, context_) : code.run(frame, outputs, context_);
    outputs += blocks * code.outputs * kLanes;
  }
}

}  // namespace pfm::evaluation
