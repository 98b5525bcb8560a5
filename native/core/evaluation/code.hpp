// A listing that can run: compiled, emitted in this process, or else interpreted.
#pragma once

#include "evaluation/operations.hpp"

namespace pfm::evaluation {

class Code final : public Routine {
 public:
  static constexpr int kWideBlocks = 4;  // blocks that can share the decoding of one instruction

  explicit Code(const Listing& listing);
  // A null function leaves it interpreted.
  void use(CompiledKernel function, int spills);

  void run(Vec* frame, Context& context) const override;
  // The same, with the outputs somewhere else.
  void run(Vec* frame, double* to, Context& context) const;
  // For a listing that invokes nothing, and up to kWideBlocks frames that hold only its inputs.
  void interpret(int blocks, Vec* frames, double* to, Context& context) const;
  bool prefers_wide_runs() const { return !compiled_ && listing.call_room == 0; }

  const Listing listing;

 private:
  template <int kBlocks>
  void interpret(Vec* frames, Vec* registers, double* to, Context& context) const;

  CompiledKernel compiled_ = nullptr;
};

}  // namespace pfm::evaluation
