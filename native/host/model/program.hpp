// Collects and owns the kernels that evaluate a model. Solves only read them, so threads share
// them.
#pragma once

#include <variant>

#include "evaluation/executable.hpp"
#include "evaluation/routines.hpp"
#include "heap/heap_arena.hpp"
#include "heap/lists.hpp"

namespace pfm::evaluation {

using Recipe = std::variant<PFM_RECIPES>;

class Program {
 public:
  // For an export, the blocks suit any vector width. Otherwise they are this build's vectors.
  Program(bool emits, bool exports);

  // The recipe's arrays must live as long as the program.
  RoutinePointer make(const Recipe& recipe);
  // `uses` ranks the code for a compiler, which skips it at 0.
  RoutinePointer add_code(const Listing& listing, int uses);
  void add_kernel(int event, RoutinePointer code, int instances, const Ints& gather,
                  int output_offset);
  // Returns the number by which a listing invokes it.
  int add_routine(RoutinePointer routine);
  int frame_size(int routine) const;

  const Listing& listing(int code) const;
  // Only before the first solve.
  void use_compiled(int code, void* function);
  // Valid until the program grows.
  Executable executable() const {
    return {lanes, kernels, routines, tables, sweep, exchange_offset};
  }

  const int lanes;
  const bool is_for_export, may_emit, fuses_products;
  HeapArena arena;
  std::vector<std::shared_ptr<const void>> owned;       // what the recipes and the code point to
  std::vector<std::pair<Recipe, RoutinePointer>> made;  // each after those that it uses
  std::vector<Kernel> kernels;
  std::vector<RoutinePointer> routines;
  std::vector<Code*> codes;
  Ints code_uses;
  Sweep sweep;
  Reals tables{0};
  int exchange_offset = 0;
};

}  // namespace pfm::evaluation
