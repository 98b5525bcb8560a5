#include "evaluation/code.hpp"

#include <algorithm>

#include "evaluation/elementary.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {

Code::Code(const Listing& given) : Routine(given.inputs, given.outputs), listing(given) {
  frame_size = std::size_t{1} * listing.calls_at + listing.call_room + listing.registers;
}

void Code::use(CompiledKernel function, int spills) {
  compiled_ = function;
  frame_size += std::max(spills - listing.registers, 0);
}

Routine* build(Arena& arena, const Listing& listing) { return &arena.make<Code>(listing); }

void Code::run(Vec* frame, Context& context) const {
  run(frame, reinterpret_cast<double*>(frame + inputs), context);
}

void Code::run(Vec* frame, double* to, Context& context) const {
  Vec* const work = frame + listing.calls_at + listing.call_room;
  compiled_ ? compiled_(frame, to, work, &context) : interpret<1>(frame, work, to, context);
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
  const int stride = listing.output_stride ? listing.output_stride : kLanes;
  const int block_size = outputs * stride, frame_step = inputs;
  Vec cosines[kBlocks] = {};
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
        PFM_EACH(store(to + v * block_size + step.result * stride, at(step.a, v)));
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
      case Operation::mul_add: PFM_ASSIGN(fused(at(step.a, v), at(step.b, v), at(step.c, v)));
      case Operation::mul_sub: PFM_ASSIGN(fused(at(step.a, v), at(step.b, v), -at(step.c, v)));
      case Operation::sub_mul: PFM_ASSIGN(fused(-at(step.a, v), at(step.b, v), at(step.c, v)));
      case Operation::kept: PFM_ASSIGN(load(to + v * block_size + step.a * stride));
      case Operation::sincos: PFM_ASSIGN(sine_and_cosine(at(step.a, v), cosines[v]));
      case Operation::cosine: PFM_ASSIGN(cosines[v]);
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
