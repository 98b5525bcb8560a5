// All that an exported solver knows of its problem, and the order in which that is stored.
//
// An image is three arrays. `words` has the integers and each list's length, in order; the lists'
// entries and the real numbers are in `ints` and `reals`, where a reader can point at them. It is
// read only by the source that was exported with it, so it needs no version.
#pragma once

#include "evaluation/routines.hpp"
#include "ipm/horizon.hpp"
#include "ipm/options.hpp"

namespace pfm::standalone {

struct StoredImage {
  const int *words, *ints;
  const double* reals;
};

// What a solve may do to a place's bounds, beside moving them.
enum Freedom { kStaysFree, kStaysEqual, kStaysUnequal, kMayBeHeld };

// Places count the lifted ones too.
struct Image {
  nlp::Tables tables;
  nlp::Jacobian jacobian;
  structure::LayoutView layout;
  ipm::Horizon horizon;
  ipm::Options options;
  int lu_mode = 0;
  double sense = 1;
  Span<int> is_slack;
  Span<int> freedom;                              // of each place
  Span<double> lower, upper, values, parameters;  // to start with
};

// Each of these shows a struct's fields to a reader or a writer.
#define PFM_FIELDS(Type, ...)                \
  template <typename Archive>                \
  void fields(Archive& archive, Type& own) { \
    archive(__VA_ARGS__);                    \
  }

namespace run = evaluation;
PFM_FIELDS(run::Instruction, own.operation, own.result, own.a, own.b, own.c)
PFM_FIELDS(run::Listing, own.code, own.constants, own.registers, own.inputs, own.outputs,
           own.calls_at, own.call_room, own.output_stride)
PFM_FIELDS(run::Product, own.rows, own.cols, own.batch, own.is_transposed, own.constant)
PFM_FIELDS(run::Solve, own.size, own.batch, own.row, own.col)
PFM_FIELDS(run::Selection, own.entries, own.indices)
PFM_FIELDS(run::MatrixRoutine, own.routine, own.row, own.col)
PFM_FIELDS(run::NewtonSettings, own.residual_tolerance, own.absolute_step, own.relative_step,
           own.most_iterations, own.most_halvings, own.takes_last_step, own.must_converge,
           own.keeps_jacobian)
PFM_FIELDS(run::Root, own.size, own.linearised, own.settings)
PFM_FIELDS(run::FlowSettings, own.absolute_tolerance, own.relative_tolerance, own.first_step,
           own.longest_step, own.most_steps)
PFM_FIELDS(run::FlowSteps, own.states, own.algebraic, own.parameters, own.quadratures, own.active,
           own.settings, own.rates, own.algebraic_root, own.signals, own.signal_kinds, own.trial,
           own.jacobian, own.hessian)
PFM_FIELDS(run::Flow, own.steps, own.order)
PFM_FIELDS(run::Kernel, own.event, own.instances, own.output_offset, own.code, own.gather)
PFM_FIELDS(run::Sweep::Term, own.target, own.source, own.weight)
PFM_FIELDS(run::Sweep::TableTerm, own.target, own.source, own.weight, own.place)
PFM_FIELDS(run::Sweep::Run, own.first, own.count)
PFM_FIELDS(run::Sweep::Step, own.kernel, own.terms, own.table_terms)
PFM_FIELDS(run::Sweep, own.mirrored, own.cleared, own.steps)
PFM_FIELDS(run::Executable, own.lanes, own.kernels, own.routines, own.tables, own.sweep,
           own.exchange_offset)
PFM_FIELDS(run::LinearMap::Summands, own.source, own.weight)
PFM_FIELDS(run::LinearMap, own.tile_places, own.tile_numbers, own.leading, own.further,
           own.long_terms, own.runs, own.further_target, own.long_target, own.long_start)
PFM_FIELDS(pfm_sweep, own.gradient, own.direction, own.product)
PFM_FIELDS(nlp::QuasiNewtonBlocks, own.offset, own.entries, own.block_factor, own.member_start,
           own.member_variable, own.term_member, own.term_factor, own.term_source, own.term_weight)
PFM_FIELDS(nlp::Sparsity, own.start, own.col)
PFM_FIELDS(nlp::Jacobian, own.sparsity, own.map)
PFM_FIELDS(nlp::Tables, own.variables, own.rows, own.parameters, own.lifted, own.memory_size,
           own.stored_places, own.stored_values, own.kernels, own.sweep, own.quasi_newton,
           own.hessian_sparsity, own.row_map, own.objective_map, own.gradient_map, own.lifted_map,
           own.hessian_map)
PFM_FIELDS(pfm_stages, own.sizes, own.jacobian_start, own.jacobian_row, own.jacobian_col,
           own.hessian_start, own.hessian_row, own.hessian_col)
PFM_FIELDS(structure::LayoutView, own.stages, own.jacobian_source, own.hessian_source,
           own.variable_source, own.variable_owner, own.row_source, own.row_pivot)
PFM_FIELDS(ipm::Horizon, own.states, own.holders, own.controls, own.moves_to, own.moves_from)
PFM_FIELDS(Image, own.tables, own.jacobian, own.layout, own.horizon, own.options, own.lu_mode,
           own.sense, own.is_slack, own.freedom, own.lower, own.upper, own.values, own.parameters)
#undef PFM_FIELDS

template <typename Archive>
void fields(Archive& archive, ipm::Options& own) {
#define PFM_SHOW(name, usual) archive(own.name);
  PFM_ALL_OPTIONS(PFM_SHOW)
#undef PFM_SHOW
}

// An image starts with the count of its routines. Each is one of these and then its recipe, or
// for compiled code the number of its function and then its listing without instructions.
enum RoutineKind { kInterpreted, kCompiled, kProduct, kSolve, kSelection, kRoot, kFlow };

}  // namespace pfm::standalone
