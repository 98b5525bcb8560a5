#include "evaluation/program.hpp"

#include "evaluation/code.hpp"

namespace pfm::evaluation {

RoutinePointer Program::add_code(Listing listing, bool may_emit, int uses) {
  code_uses.push_back(listing.call_room == 0 ? uses : 0);  // generated C invokes nothing
  return codes.emplace_back(std::make_shared<Code>(std::move(listing), may_emit));
}

void Program::add_kernel(int event, const RoutinePointer& code, int blocks, Ints gather,
                         int output_offset) {
  kernels.push_back(
      {event, blocks, output_offset, std::static_pointer_cast<Code>(code), std::move(gather)});
}

int Program::add_routine(RoutinePointer routine) {
  routines.push_back(std::move(routine));
  return length(routines) - 1;
}

std::size_t Program::frame_size(int routine) const { return routines[routine]->frame_size; }
const Listing& Program::listing(int code) const { return codes.at(code)->listing; }

void Program::use_compiled(int code, void* function) {
  codes.at(code)->compiled = reinterpret_cast<CompiledKernel>(function);
}

}  // namespace pfm::evaluation
