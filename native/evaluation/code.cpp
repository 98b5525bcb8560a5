#include "evaluation/code.hpp"

namespace pfm::evaluation {

Code::Code(Listing given, bool may_emit)
    : Routine(given.inputs, given.outputs), listing(std::move(given)) {
  int work = listing.registers;
  if (may_emit) {
    emitted_ = std::make_unique<MachineCode>(listing);
    compiled = emitted_->entry();
    work = std::max(work, emitted_->spills());
  }
  frame_size = listing.calls_at + listing.call_room + work;
}

void Code::run(Vec* frame, Context& context) const {
  run(frame, reinterpret_cast<double*>(frame + inputs), context);
}

void Code::run(Vec* frame, double* to, Context& context) const {
  Vec* const work = frame + listing.calls_at + listing.call_room;
  compiled ? compiled(frame, to, work, &context) : interpret<1>(frame, work, to, context);
}

void Code::interpret(int blocks, Vec* frames, double* to, Context& context) const {
  Vec* const registers = frames + blocks * inputs;
  if (blocks == 1) interpret<1>(frames, registers, to, context);
  if (blocks == 2) interpret<2>(frames, registers, to, context);
  if (blocks == 3) interpret<3>(frames, registers, to, context);
  if (blocks == 4) interpret<4>(frames, registers, to, context);
}

template <int kBlocks>
void Code::interpret(Vec* frames, Vec* registers, double* to, Context& context) const {
  const int block_size = outputs * kLanes, frame_step = inputs;
  for (const Instruction& step : listing.code) {
    const auto at = [&](int index, int v) -> Vec& { return registers[index * kBlocks + v]; };
#define PFM_EACH(statement)                               \
  PFM_UNROLL for (int v = 0; v < kBlocks; ++v) statement; \
  break
#define PFM_ASSIGN(expression) PFM_EACH(at(step.result, v) = expression)
    // clang-format off
    switch (step.operation) {
      case Operation::constant: PFM_ASSIGN(broadcast(listing.constants[step.a]));
      case Operation::input:
      case Operation::take: PFM_ASSIGN(frames[v * frame_step + step.a]);
      case Operation::output:
        PFM_EACH(store(to + v * block_size + step.result * kLanes, at(step.a, v)));
      case Operation::pass: PFM_EACH(frames[step.result] = at(step.a, v));
      case Operation::invoke: PFM_EACH(context.routines[step.a]->run(frames + step.b, context));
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
                       &at(step.result, v), &context));
    }
      // clang-format on
#undef PFM_ASSIGN
#undef PFM_EACH
  }
}

}  // namespace pfm::evaluation
