// The C interface: from callees to kernels and terms.
#include "api/objects.hpp"
#include "heap/given.hpp"
#include "symbolic/callees.hpp"
#include "symbolic/formulate.hpp"
#include "symbolic/operators.hpp"
#include "symbolic/tape.hpp"

using namespace pfm;
using namespace pfm::api;
using namespace pfm::symbolic;

namespace {

struct TapeObject : pfm_object {
  std::optional<Tape> tape;
};

struct ListingObject : pfm_object {
  Ints code, output_stride;
  Reals constants;
};

struct Builder : pfm_object {
  Builder(pfm_callback callback, bool may_emit, bool is_for_export)
      : library(callback, may_emit, is_for_export) {
    ints["question"] = &library.question;
  }

  void show_terms() {
    const Assembly& assembly = *formulation.assembly;
    const evaluation::Program& program = *library.program;
    counts = {formulation.lifted, assembly.memory_size, program.exchange_offset,
              assembly.element_count, assembly.shape_count};
    code_sizes.clear();
    for (int code = 0; code < length(program.codes); ++code)
      code_sizes.push_back(length(program.listing(code).code));
    ints = {{"question", &library.question},
            {"counts", &counts},
            {"stored_places", &assembly.stored_places},
            {"elements", &assembly.elements},
            {"code_sizes", &code_sizes},
            {"code_uses", &program.code_uses},
            {"values_row", &assembly.values.row},
            {"values_col", &assembly.values.col},
            {"values_source", &assembly.values.source},
            {"jacobian_row", &assembly.jacobian.row},
            {"jacobian_col", &assembly.jacobian.col},
            {"jacobian_source", &assembly.jacobian.source},
            {"hessian_row", &assembly.hessian.row},
            {"hessian_col", &assembly.hessian.col},
            {"hessian_source", &assembly.hessian.source}};
    reals = {{"stored_values", &assembly.stored_values},
             {"values_weight", &assembly.values.weight},
             {"jacobian_weight", &assembly.jacobian.weight},
             {"hessian_weight", &assembly.hessian.weight}};
  }

  Library library;
  std::vector<Block> blocks;
  Formulation formulation{};
  Ints counts, code_sizes;
};

Builder& builder_of(pfm_object* object) { return dynamic_cast<Builder&>(*object); }

template <typename Define>
int define(pfm_object* builder, Define make) {
  return guarded([&] { return make(builder_of(builder).library).id; });
}

template <typename Build>
int attempt(Builder& builder, Build build) {
  int outcome = PFM_BUILT;
  try {
    build();
  } catch (const TooLarge&) {
    outcome = PFM_TOO_LARGE;
  } catch (const NoHessian&) {
    outcome = PFM_NO_HESSIAN;
  }
  if (builder.formulation.assembly) builder.show_terms();
  return outcome;
}

Rows<int> rows_of(pfm_ints given, int uses, int lowest) {
  require(uses > 0 && given.size % uses == 0);
  return {static_cast<int>(given.size / uses), checked_indices(given, lowest, INT32_MAX)};
}

}  // namespace

std::shared_ptr<const evaluation::Program> api::program_of(const pfm_object& builder) {
  return dynamic_cast<const Builder&>(builder).library.program;
}

pfm_object* pfm_tape_read(const pfm_casadi* casadi, const void* function, int64_t instructions,
                          int32_t is_scalar) {
  return create<TapeObject>([&](TapeObject& made) {
    const Tape& tape = made.tape.emplace(*casadi, function, instructions, is_scalar);
    made.ints = {{"operations", &tape.operations}, {"words", &tape.words}};
    made.reals = {{"constants", &tape.constants}};
  });
}

pfm_object* pfm_builder_create(pfm_callback callback, int32_t may_emit, int32_t is_for_export) {
  return create<Builder>([](Builder&) {}, callback, may_emit != 0, is_for_export != 0);
}

#define PFM_DEFINE(expression) \
  define(builder, [&](Library& library) -> const Callee& { return expression; })

int pfm_define_graph(pfm_object* builder, const pfm_graph* graph) {
  return PFM_DEFINE(define_graph(library, *graph));
}
int pfm_define_table(pfm_object* builder, const pfm_table* table) {
  return PFM_DEFINE(define_table(library, *table));
}
int pfm_define_flow(pfm_object* builder, const pfm_flow* flow) {
  return PFM_DEFINE(define_flow(library, *flow));
}
int pfm_define_lookup(pfm_object* builder, int32_t entries, int32_t indices) {
  return PFM_DEFINE(define_lookup(library, entries, indices));
}
int pfm_define_search(pfm_object* builder, int32_t entries, int32_t is_even) {
  return PFM_DEFINE(define_search(library, entries, is_even));
}

int pfm_define_matrix(pfm_object* builder, int32_t rows, int32_t cols, pfm_reals entries) {
  return PFM_DEFINE((require(entries.size == std::int64_t{rows} * cols),
                     constant_matrix(library, rows, cols, {entries.data, rows * cols})));
}

int pfm_define_product(pfm_object* builder, int32_t rows, int32_t inner, int32_t cols) {
  return PFM_DEFINE(define_product(library, rows, inner, cols));
}

int pfm_define_solve(pfm_object* builder, int32_t size, pfm_ints row, pfm_ints col,
                     int32_t right_sides) {
  return PFM_DEFINE(define_solve(library, size, checked_indices(row, 0, size),
                                 checked_indices(col, 0, size), right_sides));
}

int pfm_define_root(pfm_object* builder, const pfm_root* root) {
  const evaluation::NewtonSettings settings{root->residual_tolerance, root->absolute_step,
                                            root->relative_step,      root->most_iterations,
                                            root->most_halvings,      root->takes_last_step != 0,
                                            root->must_converge != 0, root->keeps_jacobian != 0};
  return PFM_DEFINE(define_root(library, library.callee(root->residual), settings));
}

int pfm_define_foreign(pfm_object* builder, int32_t inputs, int32_t outputs) {
  return PFM_DEFINE(define_foreign(library, inputs, outputs));
}

int pfm_builder_answer(pfm_object* builder, pfm_ints row, pfm_ints col) {
  return guarded([&] {
    Library& library = builder_of(builder).library;
    const Callee& asked = library.callee(library.question.at(0));
    require(row.size == col.size);
    library.answer = {
        nullptr,
        checked_indices(row, 0, library.question[1] == 2 ? asked.inputs : asked.outputs),
        checked_indices(col, 0, asked.inputs),
        {},
        {},
        {}};
  });
}

int pfm_builder_add_block(pfm_object* object, int32_t callee, int32_t uses, pfm_ints variables,
                          pfm_ints parameters, pfm_ints rows) {
  return guarded([&] {
    Builder& builder = builder_of(object);
    Block block{&builder.library.callee(callee), uses, rows_of(variables, uses, 0),
                rows_of(parameters, uses, 0), rows_of(rows, uses, -1)};
    require(block.variables.width + block.parameters.width == block.function->inputs &&
            block.rows.width == block.function->outputs);
    builder.blocks.push_back(std::move(block));
  });
}

int pfm_builder_finish(pfm_object* object, int32_t variables, int32_t rows, int32_t parameters,
                       int32_t hessian, int32_t may_lift, int32_t is_vectorised,
                       int32_t will_sweep) {
  return guarded([&]() -> int {
    Builder& builder = builder_of(object);
    require(!builder.blocks.empty() && !builder.formulation.assembly);
    for (const Block& block : builder.blocks) {
      require(largest(block.variables.items, -1) < variables &&
              largest(block.rows.items, -1) < rows &&
              largest(block.parameters.items, -1) < parameters);
    }
    return attempt(builder, [&] {
      builder.formulation =
          formulate(builder.library, builder.blocks, variables, rows, parameters,
                    static_cast<Hessian>(hessian), may_lift, is_vectorised, will_sweep);
    });
  });
}

int pfm_builder_add_sweep(pfm_object* object, int32_t order, pfm_sweep* sweep) {
  return guarded([&] {
    Builder& builder = builder_of(object);
    Formulation& made = builder.formulation;
    require(made.assembly != nullptr);
    return attempt(builder, [&] {
      *sweep = add_sweep(builder.library, *made.assembly, made.parametric, order > 1);
    });
  });
}

pfm_object* pfm_builder_listing(pfm_object* builder, int32_t code) {
  return create<ListingObject>([&](ListingObject& made) {
    const evaluation::Listing& listing = builder_of(builder).library.program->listing(code);
    for (const evaluation::Instruction& step : listing.code) {
      made.code.insert(made.code.end(),
                       {static_cast<int>(step.operation), step.result, step.a, step.b, step.c});
    }
    made.constants = copy_of(listing.constants);
    made.output_stride = {listing.output_stride};
    made.ints = {{"code", &made.code}, {"output_stride", &made.output_stride}};
    made.reals = {{"constants", &made.constants}};
  });
}

int pfm_builder_use_compiled(pfm_object* builder, int32_t code, void* function) {
  return guarded([&] { builder_of(builder).library.program->use_compiled(code, function); });
}
