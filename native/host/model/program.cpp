#include "model/program.hpp"

#include "emitter/machine_code.hpp"
#include "evaluation/code.hpp"
#include "platform/platform.hpp"

namespace pfm::evaluation {

Program::Program(bool emits, bool exports)
    : lanes(exports ? kWidestLanes : kLanes),
      is_for_export(exports),
      may_emit(emits && !exports),
      fuses_products(exports || has_fused_products()) {}

RoutinePointer Program::make(const Recipe& recipe) {
  const auto build_here = [&](const auto& chosen) { return build(arena, chosen); };
  return made.emplace_back(recipe, std::visit(build_here, recipe)).second;
}

RoutinePointer Program::add_code(const Listing& listing, int uses) {
  Code& code = arena.make<Code>(listing);
#if defined(PFM_HAS_EMITTER)
  if (may_emit && platform::kRunsEmittedCode) {
    const auto emitted = std::make_shared<MachineCode>(listing);
    owned.push_back(emitted);
    code.use(emitted->entry(), emitted->spills());
  }
#endif
  code_uses.push_back(uses);
  codes.push_back(&code);
  return made.emplace_back(listing, &code).second;
}

void Program::add_kernel(int event, RoutinePointer code, int instances, const Ints& gather,
                         int output_offset) {
  kernels.push_back(
      {event, instances, output_offset, static_cast<const Code*>(code), arena.keep(gather)});
}

int Program::add_routine(RoutinePointer routine) {
  routines.push_back(routine);
  return length(routines) - 1;
}

int Program::frame_size(int routine) const {
  const std::size_t size = routines[routine]->frame_size;
  if (size > INT32_MAX / 2) throw std::bad_alloc();
  return static_cast<int>(size);
}

const Listing& Program::listing(int code) const { return codes.at(code)->listing; }

void Program::use_compiled(int code, void* function) {
  codes.at(code)->use(reinterpret_cast<CompiledKernel>(function), 0);
}

}  // namespace pfm::evaluation
