// A listing that can run: compiled, emitted in this process, or else interpreted.
#pragma once

#include "evaluation/machine_code.hpp"

namespace pfm::evaluation {

class Code final : public Routine {
 public:
  static constexpr int kWideBlocks = 4;  // blocks that can share the decoding of one instruction

  Code(Listing listing, bool may_emit);

  void run(Vec* frame, Context& context) const override;
  // The same, with the outputs somewhere else.
  void run(Vec* frame, double* to, Context& context) const;
  // For a listing that invokes nothing, and up to kWideBlocks frames that hold only its inputs.
  void interpret(int blocks, Vec* frames, double* to, Context& context) const;
  bool prefers_wide_runs() const { return !compiled && listing.call_room == 0; }

  const Listing listing;
  CompiledKernel compiled = nullptr;

 private:
  template <int kBlocks>
  void interpret(Vec* frames, Vec* registers, double* to, Context& context) const;

  std::unique_ptr<MachineCode> emitted_;
};

}  // namespace pfm::evaluation
