// All that an exported solver knows of its problem, and the order in which that is stored.
//
// An image is three arrays. `words` has the integers and each list's length, in order; the lists'
// entries and the real numbers are in `ints` and `reals`, where a reader can point at them. It is
// read only by the source that was exported with it, so it needs no version.
#pragma once

#include "control/controller.hpp"
#include "evaluation/routines.hpp"

namespace pfm::standalone {

struct StoredImage {
  const int *words, *ints;
  const double* reals;
};

// What a solve may do to a place's bounds, beside moving them.
enum Freedom { kStaysFree, kStaysEqual, kStaysUnequal, kMayBeHeld };

struct Arranged {
  nlp::Jacobian jacobian;
  structure::LayoutView layout;
  Span<int> freedom;  // of each place
};

// But for the rates', places count the lifted ones too.
struct Image {
  nlp::Tables tables;
  Span<Arranged> arrangements;  // a second one has the limits on the first rates
  ipm::Horizon horizon;
  control::Rates rates;
  ipm::Options options;
  int lu_mode = 0;
  bool has_exact_hessian = true, only_gives_gain = false;
  double sense = 1;
  Span<int> is_slack;
  Span<double> lower, upper, guess, parameters;  // to start with
};

// Each of these shows a struct's fields to a reader or a writer.
#define PFM_FIELDS(Type, ...)                 \
  template <typename Archive>                 \
  void fields(Archive& archive, Type& data) { \
    archive(__VA_ARGS__);                     \
  }

namespace run = evaluation;
PFM_FIELDS(run::Instruction, data.operation, data.result, data.a, data.b, data.c)
PFM_FIELDS(run::Listing, data.code, data.constants, data.registers, data.inputs, data.outputs,
           data.calls_at, data.call_room, data.output_stride)
PFM_FIELDS(run::Product, data.rows, data.cols, data.batch, data.is_transposed, data.constant)
PFM_FIELDS(run::Solve, data.size, data.batch, data.row, data.col)
PFM_FIELDS(run::Selection, data.entries, data.indices)
PFM_FIELDS(run::MatrixRoutine, data.routine, data.row, data.col)
PFM_FIELDS(run::NewtonSettings, data.residual_tolerance, data.absolute_step, data.relative_step,
           data.most_iterations, data.most_halvings, data.takes_last_step, data.must_converge,
           data.keeps_jacobian)
PFM_FIELDS(run::Root, data.size, data.linearised, data.settings)
PFM_FIELDS(run::FlowSettings, data.absolute_tolerance, data.relative_tolerance, data.first_step,
           data.longest_step, data.most_steps)
PFM_FIELDS(run::FlowSteps, data.states, data.algebraic, data.parameters, data.quadratures,
           data.active, data.settings, data.rates, data.algebraic_root, data.signals,
           data.signal_kinds, data.trial, data.jacobian, data.hessian)
PFM_FIELDS(run::Flow, data.steps, data.order)
PFM_FIELDS(run::Kernel, data.event, data.instances, data.output_offset, data.code, data.gather)
PFM_FIELDS(run::Sweep::Term, data.target, data.source, data.weight)
PFM_FIELDS(run::Sweep::TableTerm, data.target, data.source, data.weight, data.place)
PFM_FIELDS(run::Sweep::Run, data.first, data.count)
PFM_FIELDS(run::Sweep::Step, data.kernel, data.terms, data.table_terms)
PFM_FIELDS(run::Sweep, data.mirrored, data.cleared, data.steps)
PFM_FIELDS(run::Executable, data.lanes, data.kernels, data.routines, data.tables, data.sweep,
           data.exchange_offset)
PFM_FIELDS(run::LinearMap::Summands, data.source, data.weight)
PFM_FIELDS(run::LinearMap, data.tile_places, data.tile_numbers, data.leading, data.further,
           data.long_terms, data.runs, data.further_target, data.long_target, data.long_start)
PFM_FIELDS(pfm_sweep, data.gradient, data.direction, data.product)
PFM_FIELDS(nlp::QuasiNewtonBlocks, data.offset, data.entries, data.block_factor, data.member_start,
           data.member_variable, data.term_member, data.term_factor, data.term_source,
           data.term_weight)
PFM_FIELDS(nlp::Sparsity, data.start, data.col)
PFM_FIELDS(nlp::Jacobian, data.sparsity, data.map)
PFM_FIELDS(nlp::Tables, data.variables, data.rows, data.parameters, data.lifted, data.memory_size,
           data.stored_places, data.stored_values, data.kernels, data.sweep, data.quasi_newton,
           data.hessian_sparsity, data.row_map, data.objective_map, data.gradient_map,
           data.lifted_map, data.hessian_map)
PFM_FIELDS(pfm_stages, data.sizes, data.jacobian_start, data.jacobian_row, data.jacobian_col,
           data.hessian_start, data.hessian_row, data.hessian_col)
PFM_FIELDS(structure::LayoutView, data.stages, data.jacobian_source, data.hessian_source,
           data.variable_source, data.variable_owner, data.row_source, data.row_pivot)
PFM_FIELDS(ipm::Horizon, data.states, data.holders, data.controls, data.moves_to, data.moves_from)
PFM_FIELDS(control::Rates, data.previous_control, data.first, data.later)
PFM_FIELDS(Arranged, data.jacobian, data.layout, data.freedom)
PFM_FIELDS(Image, data.tables, data.arrangements, data.horizon, data.rates, data.options,
           data.lu_mode, data.has_exact_hessian, data.only_gives_gain, data.sense, data.is_slack,
           data.lower, data.upper, data.guess, data.parameters)
#undef PFM_FIELDS

template <typename Archive>
void fields(Archive& archive, ipm::Options& data) {
#define PFM_SHOW(name, usual) archive(data.name);
  PFM_ALL_OPTIONS(PFM_SHOW)
#undef PFM_SHOW
}

// An image starts with the count of its routines. Each is one of these and then its recipe, or
// for compiled code the number of its function and then its listing without instructions.
enum RoutineKind { kInterpreted, kCompiled, kProduct, kSolve, kSelection, kRoot, kFlow };

}  // namespace pfm::standalone
