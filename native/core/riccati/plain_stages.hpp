// Finds the stages that may be plain, and keeps their dense rows; see plain.hpp.
#pragma once

#include "riccati/plain.hpp"
#include "riccati/problem.hpp"

namespace pfm::riccati {

class PlainStages {
 public:
  // Neighbours with one shape. `count` is of those that were plain in the last factorisation.
  struct Run : PlainRun {
    int first = 0, size = 0;  // in stages
    const StageShape* shape = nullptr;
    PlainKernels kernels{};
    Span<Spot> jacobian;  // F and C, counted from the start of F
    bool has_jacobian = false;
  };

  // The first stage may have equalities if they fix one state each, and all of them.
  static bool pins_states(const StageShape& shape);
  static bool suits(const StageShape& shape, bool is_first);

  static int dense_column(const StageShape& shape, int variable) {
    return variable < shape.controls ? shape.states + variable : variable - shape.controls;
  }

  PlainStages(Arena& arena, const Problem& problem);

  // Says where the stage's P and p are. p needs room for all its variables.
  void link(int stage, double* cost_to_go, double* linear_cost);
  void specialise(Span<SpecialKernels> offered);

  Span<Run> runs() const { return runs_; }
  Run* run_of(int stage) const { return stage < 0 ? nullptr : run_of_[stage]; }
  void jacobian_changed();
  void spread_jacobian(Run& run, const Sources& sources, const Matrices& matrices) const;

 private:
  void add_run(Arena& arena, int first, int last);

  const Problem& problem_;
  Buffer<PlainStage> stages_;
  List<Run> runs_;
  Buffer<Run*> run_of_;
};

}  // namespace pfm::riccati
