#include "evaluation/program.hpp"

#include <algorithm>

#include "evaluation/checks.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kWideBlocks = 4;  // blocks that share the decoding of one instruction

}  // namespace

Program::Kernel::Kernel(const pfm_kernel& kernel, std::int64_t memory_size)
    : event(kernel.event),
      blocks(kernel.blocks),
      inputs(kernel.inputs),
      outputs(kernel.outputs),
      registers(kernel.registers),
      output_offset(kernel.output_offset),
      constants(kernel.constants.data, kernel.constants.data + kernel.constants.size),
      gather(checked_indices(kernel.gather, 0, memory_size)),
      compiled(reinterpret_cast<CompiledKernel>(kernel.compiled)) {
  const std::int64_t instances = std::int64_t{blocks} * kLanes;
  require(kernel.gather.size == instances * inputs && output_offset >= 0 &&
          output_offset + instances * outputs <= memory_size);
  const std::vector<int> words = checked_indices(kernel.code, 0, INT32_MAX);
  for (std::size_t i = 0; i + 4 <= words.size(); i += 4) {
    const Instruction& step = code.emplace_back(
        Instruction{static_cast<Operation>(words[i]), words[i + 1], words[i + 2], words[i + 3]});
    const int operands = step.operation == Operation::input      ? inputs
                         : step.operation == Operation::constant ? kernel.constants.size
                                                                 : registers;
    require(step.operation < Operation::count && step.a < operands && step.b < operands &&
            step.result < (step.operation == Operation::output ? outputs : registers));
  }
  if (kernel.may_emit && !compiled) {
    emitted = std::make_unique<MachineCode>(code, constants, registers);
    compiled = emitted->entry();
  }
}

Program::Program(const pfm_model& model)
    : memory_(model.memory), context_{&apply, memory_, static_cast<double>(model.memory_size)} {
  std::size_t work = 0;
  for (int i = 0; i < model.kernel_count; ++i) {
    const Kernel& kernel = kernels_.emplace_back(model.kernels[i], model.memory_size);
    const int spills = kernel.emitted ? kernel.emitted->spills() : 0;
    work = std::max<std::size_t>(work,
                                 kernel.inputs + std::max(spills, kWideBlocks * kernel.registers));
  }
  work_ = Buffer<Vec>(work);
}

void Program::run(int event) {
  for (const Kernel& kernel : kernels_) {
    if (kernel.event != event) continue;
    if (kernel.compiled) {
      run_compiled(kernel);
      continue;
    }
    int block = 0;
    for (; block + kWideBlocks <= kernel.blocks; block += kWideBlocks) {
      interpret<kWideBlocks>(kernel, block);
    }
    if (kernel.blocks - block == 3) interpret<3>(kernel, block);
    if (kernel.blocks - block == 2) interpret<2>(kernel, block);
    if (kernel.blocks - block == 1) interpret<1>(kernel, block);
  }
}

PFM_INLINE Vec Program::gather_input(const Kernel& kernel, int block, int input) const {
  const int* index =
      &kernel.gather[(static_cast<std::size_t>(block) * kernel.inputs + input) * kLanes];
  return gather(memory_, index);
}

void Program::run_compiled(const Kernel& kernel) {
  double* outputs = memory_ + kernel.output_offset;
  for (int block = 0; block < kernel.blocks; ++block, outputs += kernel.outputs * kLanes) {
    for (int j = 0; j < kernel.inputs; ++j) work_[j] = gather_input(kernel, block, j);
    kernel.compiled(work_, outputs, work_ + kernel.inputs, &context_);
  }
}

template <int kBlocks>
void Program::interpret(const Kernel& kernel, int first_block) {
  Vec* const registers = work_;
  const int block_size = kernel.outputs * kLanes;
  double* const outputs = memory_ + kernel.output_offset + std::int64_t{first_block} * block_size;
  for (const Instruction& step : kernel.code) {
    const auto at = [&](int index, int v) -> Vec& { return registers[index * kBlocks + v]; };
#define PFM_EACH(statement)                               \
  PFM_UNROLL for (int v = 0; v < kBlocks; ++v) statement; \
  break
#define PFM_ASSIGN(expression) PFM_EACH(at(step.result, v) = expression)
    // clang-format off
    switch (step.operation) {
      case Operation::constant: PFM_ASSIGN(broadcast(kernel.constants[step.a]));
      case Operation::input: PFM_ASSIGN(gather_input(kernel, first_block + v, step.a));
      case Operation::output:
        PFM_EACH(store(outputs + v * block_size + step.result * kLanes, at(step.a, v)));
      case Operation::assign: PFM_ASSIGN(at(step.a, v));
      case Operation::add: PFM_ASSIGN(at(step.a, v) + at(step.b, v));
      case Operation::sub: PFM_ASSIGN(at(step.a, v) - at(step.b, v));
      case Operation::mul: PFM_ASSIGN(at(step.a, v) * at(step.b, v));
      case Operation::div: PFM_ASSIGN(at(step.a, v) / at(step.b, v));
      case Operation::neg: PFM_ASSIGN(-at(step.a, v));
      case Operation::sq: PFM_ASSIGN(at(step.a, v) * at(step.a, v));
      case Operation::twice: PFM_ASSIGN(at(step.a, v) + at(step.a, v));
      case Operation::inv: PFM_ASSIGN(1.0 / at(step.a, v));
      default:
        PFM_EACH(apply(static_cast<int>(step.operation), &at(step.a, v), &at(step.b, v),
                       &at(step.result, v), &context_));
    }
      // clang-format on
#undef PFM_ASSIGN
#undef PFM_EACH
  }
}

}  // namespace pfm::evaluation
