// The recursion on runs of plain stages: those with no equalities, no carried rows and no damping.
//
// Nothing is eliminated there, so the blocks can be dense rows with the columns (x, u). Each stage
// keeps F, then its general inequalities C, and then a row l_j for each control, from
//
//   W + F' P+ F + C' D^-1 C  =  P  +  sum_j d_j (l_j + e_j) (l_j + e_j)',
//
// where l_j covers the states and the controls before j. plain_kernels.hpp has the arithmetic.
#pragma once

#include <cstdint>

#include "support/span.hpp"

namespace pfm::riccati {

// Where entry `entry` of a sparse block goes among dense rows.
struct Spot {
  std::uint16_t entry, target;
};

struct PlainSizes {
  int states, controls, next_states, general_rows;
};

struct PlainStage {
  int variable_offset, dynamics_row, slack_offset, hessian_values;
  double* rows;
  double *cost_to_go, *linear_cost;  // P and p
  double *inverse_pivot, *offset;    // 1 / d_j, and what a control is if its row gives zero
};

// One past the last stage is the stage that follows, of which only P and p are read.
struct PlainRun {
  PlainSizes sizes;
  const PlainStage* stages;
  int count;
  Span<Spot> hessian;  // the lower triangle
  const std::uint16_t* general_rows;
  double* scratch;  // for W, and a row for each of the stage's
};

struct PlainFactorisation {
  const double* hessian;      // null for zero
  const int* hessian_source;  // for each entry, where it is there, or -1 for a 1
  const double *diagonal, *inequality_damping;
  double pivot_tolerance;

  double largest_cost = 0;  // entry of any P
  double last_pivot = 0;
};

// The gradient already holds what the inequalities' residuals add to it.
struct PlainSolve {
  const double *gradient, *residuals;
  double *step, *multipliers;
  double* state;  // padded; in: that of the first stage, out: that after the last
};

struct PlainKernels {
  // Returns how many stages were left when one was not positive definite, or else 0.
  int (*factor)(const PlainRun& run, PlainFactorisation& work);
  void (*sweep_back)(const PlainRun& run, const PlainSolve& work);
  void (*sweep_forward)(const PlainRun& run, const PlainSolve& work);
};

// Compiled for these sizes. `has_entry` is F by rows, as '0' and '1'; others may have fewer
// entries.
struct SpecialKernels {
  PlainSizes sizes;
  const char* has_entry;
  PlainKernels kernels;
};

PlainKernels kernels_for_any_size();

}  // namespace pfm::riccati
