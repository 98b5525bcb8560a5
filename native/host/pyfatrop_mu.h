/* The C interface between the Python package and the native library. It is private to the package.
 *
 * Functions that return int give -1 with a message in pfm_last_error() if they fail; those that
 * return a handle give null instead. No exception leaves the library. Arrays are copied.
 * pyfatrop_mu/_binding/header.py reads this file, and knows only the forms that it now has. */
#ifndef PYFATROP_MU_H
#define PYFATROP_MU_H

#include "solve.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Entry (row, col) of a matrix is the sum of its terms, each weight * memory[source], or just the
 * weight if the source is -1. */
typedef struct {
  pfm_ints row, col, source;
  pfm_reals weight;
} pfm_terms;

/* The blocks of a quasi-Newton Hessian; see nlp/quasi_newton.hpp. A member is one variable of one
 * block. A term adds memory[factor] * weight * memory[source] to the gradient that a block learns
 * from, and the block enters the Hessian times its own memory[factor]. */
typedef struct {
  pfm_ints block_factor, member_start, member_variable;
  pfm_ints term_member, term_factor, term_source;
  pfm_reals term_weight;
  int64_t offset; /* in memory, of the blocks' lower triangles, row by row */
} pfm_quasi_newton;

/* At its event, CasADi evaluates a function on runs of memory. A failure leaves NaN. */
typedef struct {
  const void* function; /* a casadi::Function with one output, which must outlive its use */
  void* call;           /* the address of its operator()(arg, res, iw, w) */
  int64_t sz_arg, sz_res, sz_iw, sz_w;
  pfm_ints arguments; /* where each starts */
  int32_t event, result, result_size;
  int32_t failure; /* where to say whether it failed, or -1 */
} pfm_call;

/* The user's NLP; see model/functions.hpp. Row number `rows` is the objective. Memory holds the
 * variables, the rows' weights, the objective's weight, the parameters, anything, and last a 1. */
typedef struct {
  int32_t variables, rows, parameters, lifted, memory_size;
  pfm_terms values, jacobian;
  pfm_terms hessian;             /* each pair in either triangle */
  pfm_quasi_newton quasi_newton; /* without blocks, the Hessian is evaluated */
  pfm_ints stored_places;        /* of the numbers that memory starts with */
  pfm_reals stored_values;
  const pfm_call* calls;
  int32_t call_count;
  pfm_sweep sweep;
} pfm_functions;

typedef struct {
  pfm_method method;
  pfm_ints row_stage, home, initial_state; /* empty if the stages are to be found */
  pfm_ints slacks;                         /* of soft constraints, whose bounds are not widened */
  pfm_ints first_rates, later_rates;       /* with previous_control, as in control/controller.hpp */
  int32_t previous_control, max_stage_size, maximises;
  const char* option_names; /* space-separated */
  pfm_reals option_values;
} pfm_settings;

/* Whether an engine did what was asked, or else why not. */
enum {
  PFM_READY,
  PFM_NEEDS_SET_UP,
  PFM_NEEDS_HORIZON,
  PFM_BAD_BOUNDS,
  PFM_NO_STAGES,
  PFM_TOO_MUCH_MEMORY,
  PFM_NOT_PREPARED,
  PFM_PREPARATION_OVERWRITTEN,
  PFM_NO_RESPONSE
};

/* As in ipm/horizon.hpp. */
typedef struct {
  pfm_ints states, holders, controls, moves_to, moves_from;
} pfm_horizon;

/* A real-time iteration; see ipm/real_time.hpp. */
typedef struct {
  /* Null bounds or parameters stay as they are. Of its results, only how it ended is filled in. */
  pfm_solve solve;
  int32_t shifts;     /* or, if it is negative, whether a feedback has used the plan */
  int32_t most_steps; /* or 0, to make the last preparation again after it was overwritten */

  int32_t states, controls; /* that a feedback takes and gives */
} pfm_step;

/* Derivatives at a solution, which need not be the last. A direction's inputs are the parameters,
 * the lower bounds and the upper bounds. Its outputs are the values, the multipliers, those of the
 * parameters, and the objective. An adjoint reads the outputs and writes the inputs. */
typedef struct {
  const double *lower, *upper, *parameters, *values, *multipliers;
  double *inputs, *outputs;
  double* gain;                      /* if it is not null, it gets the feedback gain */
  const struct pfm_object* products; /* functions with a sweep, or null to hold the parameters */
  pfm_callback callback;
  double mu; /* of the barrier problem that is solved, or 0 */
  int32_t directions, is_adjoint, wants_parameter_multipliers;

  int32_t flaw, culprit; /* a place, or -1 */
} pfm_derivative;

const char* pfm_last_error(void);
const char* pfm_operations(void); /* the kernels' operations by number, space-separated */

/* The add-ons are libraries beside this one, and load on first use. */
enum { PFM_FATROP_ADDON, PFM_SPARSE_ADDON };
/* Loads it. Returns why it cannot be used, or else an empty text. */
const char* pfm_why_missing(int32_t addon);
/* A library that has, or depends on, the BLAS and LAPACK for the sparse solver. */
int pfm_use_blas_from(const char* path);

/* For a CasADi whose bindings expect the GIL and never release it, as conda-forge's. These are
 * PyGILState_GetThisThreadState, _Ensure and _Release. Python's threads then take the GIL to call
 * CasADi, and other threads must not wait for it. */
void pfm_share_gil(void* this_thread, void* ensure, void* release);
int32_t pfm_may_call_python(void);

/* An object shows its arrays by name, for as long as it lives. An unknown name gives size -1. */
typedef struct pfm_object pfm_object;
void pfm_destroy(pfm_object* object);
pfm_ints pfm_get_ints(const pfm_object* object, const char* name);
pfm_reals pfm_get_reals(const pfm_object* object, const char* name);

/* The addresses of these methods of casadi::Function, and CasADi's number for a constant. */
typedef struct {
  void *instruction_id, *instruction_input, *instruction_output, *instruction_constant;
  int32_t constant_operation;
} pfm_casadi;
/* Shows operations, words and constants; see symbolic/tape.hpp. */
pfm_object* pfm_tape_read(const pfm_casadi* casadi, const void* function, int64_t instructions,
                          int32_t is_scalar);

/* A builder turns callees into kernels and terms. It calls back with PFM_POLL and PFM_DERIVE. */
pfm_object* pfm_builder_create(pfm_callback callback, int32_t may_emit, int32_t is_for_export);

/* A callee that is wired together from calls and from one tape. Values are in numbered slots, of
 * which the inputs are the first. */
typedef struct {
  int32_t inputs, slots, registers;
  pfm_ints outputs, number_slots;
  pfm_reals numbers;
  pfm_ints calls; /* each a callee or ~operation, its count of arguments, and its first result */
  pfm_ints call_arguments;
  pfm_ints operations, words; /* of the tape */
  pfm_reals constants;
  pfm_ints meanings;                    /* our operation for each of CasADi's */
  pfm_ints tape_inputs, tape_outputs;   /* a slot for each entry */
  pfm_ints input_starts, output_starts; /* of the tape's matrices among those */
  pfm_ints tape_callees;                /* for each instruction that means `call` */
} pfm_graph;

/* (point, the grid if it is empty here, the values likewise) -> outputs */
typedef struct {
  pfm_ints counts;  /* of each axis' knots */
  pfm_ints degrees; /* of a B-spline; empty for a linear interpolant */
  pfm_ints is_even; /* whether an axis' cell is computed from its two ends alone */
  pfm_reals grid, values;
  int32_t outputs;
} pfm_table;

/* (start, duration, x, z, p) -> (x, z, q), for a DAE (t, x, z, p) -> (ode, alg, quad) */
typedef struct {
  int32_t dae, states, algebraic, most_steps;
  double absolute_tolerance, relative_tolerance, first_step, longest_step;
} pfm_flow;

/* (z, p) -> the z near that guess where the residual (z, p) is zero; see NewtonSettings. */
typedef struct {
  int32_t residual, most_iterations, most_halvings, takes_last_step, must_converge, keeps_jacobian;
  double residual_tolerance, absolute_step, relative_step;
} pfm_root;

enum { PFM_DENSE_PRODUCT = 256 }; /* entries, from which a factor stays whole */

/* These return the number of a new callee. Matrices are by columns. */
int pfm_define_graph(pfm_object* builder, const pfm_graph* graph);
int pfm_define_table(pfm_object* builder, const pfm_table* table);
int pfm_define_flow(pfm_object* builder, const pfm_flow* flow);
int pfm_define_root(pfm_object* builder, const pfm_root* root);
/* (table, indices) -> entries */
int pfm_define_lookup(pfm_object* builder, int32_t entries, int32_t indices);
/* (grid, x) -> the cell of x */
int pfm_define_search(pfm_object* builder, int32_t entries, int32_t is_even);
/* x -> A x */
int pfm_define_matrix(pfm_object* builder, int32_t rows, int32_t cols, pfm_reals entries);
/* (A, B) -> A B */
int pfm_define_product(pfm_object* builder, int32_t rows, int32_t inner, int32_t cols);
/* (the entries of A, B) -> the solution of A X = B */
int pfm_define_solve(pfm_object* builder, int32_t size, pfm_ints row, pfm_ints col,
                     int32_t right_sides);
int pfm_define_foreign(pfm_object* builder, int32_t inputs, int32_t outputs);

/* At PFM_DERIVE the builder's `question` is a foreign callee, an order of derivative, whether each
 * input is active, and for order 2 whether each output has a weight. The answer is the pattern, or
 * none if there are no second derivatives. Question n is foreign routine n: it finds its inputs and
 * any weights from memory[exchange + 1] on, puts its results after them, and says at
 * memory[exchange] whether it failed. */
int pfm_builder_answer(pfm_object* builder, pfm_ints row, pfm_ints col);
/* The callee takes (variables, parameters). Each array has a row a use; row -1 is the objective. */
int pfm_builder_add_block(pfm_object* builder, int32_t callee, int32_t uses, pfm_ints variables,
                          pfm_ints parameters, pfm_ints rows);
enum { PFM_BUILT, PFM_TOO_LARGE, PFM_NO_HESSIAN };
/* `hessian` is exact, Gauss-Newton, quasi-Newton, or none if only a sweep is wanted. The builder
 * then shows the terms. For a model in matrix operations, which CasADi differentiates as such, less
 * is too large. */
int pfm_builder_finish(pfm_object* builder, int32_t variables, int32_t rows, int32_t parameters,
                       int32_t hessian, int32_t may_lift, int32_t is_vectorised,
                       int32_t will_sweep);
/* After that. Order 1 gives the gradient, and 2 the product too. Returns as it does. */
int pfm_builder_add_sweep(pfm_object* builder, int32_t order, pfm_sweep* sweep);
/* A piece of the builder's program, as `code` and `constants`, and its compiled form. */
pfm_object* pfm_builder_listing(pfm_object* builder, int32_t code);
int pfm_builder_use_compiled(pfm_object* builder, int32_t code, void* function);

/* Without a builder's kernels and without calls, the callback fills memory at each event. */
pfm_object* pfm_functions_create(const pfm_functions* functions, const pfm_object* builder);
/* Dense results, for checks: the values, the Jacobian by rows, and the Hessian's upper triangle.
 * `given` is the start of memory, up to the parameters' end. */
int pfm_functions_evaluate(const pfm_object* functions, const double* given, double* values,
                           double* jacobian, double* hessian);
/* The same at any size, for the orders up to `order`: the values, each one's largest derivative,
 * and the Hessian's largest entry. NaN counts as infinite. It calls back with PFM_POLL. */
int pfm_functions_measure(const pfm_object* functions, const double* given, int32_t order,
                          pfm_callback callback, double* values, double* slopes, double* curvature);

/* An engine is a controller that takes any bounds, in one thread at a time. It shows its `memory`,
 * and the `serials` of the arrangements that it keeps. A sibling shares what solves only read. */
pfm_object* pfm_engine_create(const pfm_object* functions, const pfm_settings* settings);
pfm_object* pfm_engine_sibling(const pfm_object* engine);
/* These return PFM_READY, or why nothing was done. Only a solve that is kept, a preparation that
 * succeeds and a feedback change what is in force: the bounds, the parameters, the plan and its
 * preparation. */
int pfm_engine_solve(pfm_object* engine, pfm_solve* solve);
int pfm_engine_differentiate(pfm_object* engine, pfm_derivative* derivative);
int pfm_engine_prepare(pfm_object* engine, pfm_step* step);
int pfm_engine_feedback(pfm_object* engine, const double* state, double* control);
/* Gets ready for these bounds and parameters. Null ones are those of the last request. */
int pfm_engine_set_up(pfm_object* engine, const double* lower, const double* upper,
                      const double* parameters, int32_t only_arranges);
/* For the last request's bounds. */
int pfm_engine_set_horizon(pfm_object* engine, const pfm_horizon* horizon);
/* Puts the solve that was the last request in force. */
void pfm_engine_keep(pfm_object* engine);
/* Takes what is in force from another engine of the same problem. */
int pfm_engine_adopt(pfm_object* engine, const pfm_object* other);
/* What is in force, or else what the last request had. Each may be null. The first two have two
 * rows. */
int pfm_engine_read(pfm_object* engine, double* point, double* bounds, double* parameters,
                    int32_t is_of_last_request);
/* For the last request's bounds and parameters. `compiled` lists the codes that have a function, in
 * the order of those. Shows words, ints, reals, memory_size and max_iter; see
 * standalone/image.hpp. */
pfm_object* pfm_engine_export(pfm_object* engine, const pfm_horizon* horizon, const double* guess,
                              pfm_ints compiled, int32_t has_exact_hessian,
                              int32_t only_gives_gain);
/* Offers an array of riccati::SpecialKernels to the driver for the last bounds, and to later ones.
 */
int pfm_engine_specialise(pfm_object* engine, const void* kernels, int32_t count);
/* The stages for the last bounds, and what the driver for them says if there is one. */
pfm_object* pfm_engine_arrangement(const pfm_object* engine);
/* Why there are no stages and what to do, a line each; or else empty. */
const char* pfm_refusal(const pfm_object* arrangement);
const char* pfm_fatrop_options(const pfm_object* arrangement); /* space-separated names */

/* Moves the values and then the multipliers of a point, as a controller shifts its plan. */
int pfm_shift(double* point, int64_t places, const int64_t* to, const int64_t* from, int64_t moves);

/* One linear-quadratic system; see riccati/problem.hpp. A null damping means none. */
typedef struct {
  const double *jacobian, *hessian, *primal_damping;
  const double *equality_damping, *dynamics_damping, *inequality_damping;
  const double *gradient, *residuals;
  double *step, *multipliers;
  int32_t reuse;   /* 0 nothing, 1 the Jacobian is as before, 2 the whole factorisation */
  int32_t verdict; /* out: 0 solved, 1 indefinite, 2 rank deficient */
  pfm_counters counters;
} pfm_lq_system;

pfm_object* pfm_lq_create(const pfm_stages* stages, const pfm_method* method);
int pfm_lq_solve(pfm_object* lq, pfm_lq_system* system);

/* Overwrites the row-major matrix with its packed factors; the swaps are LAPACK-style. */
int pfm_lu(double* matrix, int32_t rows, int32_t cols, int32_t zero_rows, int32_t zero_cols,
           int32_t mode, double tolerance, int32_t* row_swaps, int32_t* col_swaps, int32_t* rank);

#ifdef __cplusplus
}
#endif
#endif
