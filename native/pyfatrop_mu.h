/* The C interface between the Python package and the native library. It is private to the package.
 *
 * Functions that return int give -1 with a message in pfm_last_error() if they fail; those that
 * return a handle give null instead. No exception leaves the library. Arrays are copied. */
#ifndef PYFATROP_MU_H
#define PYFATROP_MU_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
  const int32_t* data;
  int64_t size;
} pfm_ints;

typedef struct {
  const double* data;
  int64_t size;
} pfm_reals;

enum { PFM_MAX_STAGE_SIZE = 2048 };

/* Stage sizes and sparsity. A stage's variables are (u, x), and its Jacobian rows are equalities,
 * dynamics and inequalities. Entries are sorted by stage, row and column. */
typedef struct {
  pfm_ints sizes; /* per stage: nu, nx, equalities, inequalities, zero block rows and columns */
  pfm_ints jacobian_start, jacobian_row, jacobian_col;
  pfm_ints hessian_start, hessian_row, hessian_col; /* both triangles */
} pfm_stages;

/* Events. PFM_FOREIGN + n is that of foreign routine n; see pfm_builder_answer. */
enum {
  PFM_PREPARE,
  PFM_SIMULATE,
  PFM_VALUES,
  PFM_JACOBIAN,
  PFM_HESSIAN,
  PFM_SWEEP,
  PFM_ITERATION,
  PFM_POLL,
  PFM_DERIVE,
  PFM_FOREIGN
};
enum { PFM_CALLBACK_FAILED, PFM_CALLBACK_CONTINUE, PFM_CALLBACK_STOP };
typedef int32_t (*pfm_callback)(int32_t event);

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

/* Derivatives of the weighted sum of the rows and the objective; see evaluation/sweep.hpp. Each
 * run of memory mirrors the variables, weights and parameters, and is at 0 if there is none. */
typedef struct {
  int32_t gradient, direction, product;
} pfm_sweep;

/* The user's NLP; see nlp/functions.hpp. Row number `rows` is the objective. Memory holds the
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
  int32_t lu_mode;     /* standard, dense, structured, auto */
  int32_t uses_fatrop; /* its loop and recursion, in place of ours */
  int32_t kkt;         /* auto, riccati, sparse */
} pfm_method;

typedef struct {
  pfm_method method;
  pfm_ints row_stage, home, initial_state; /* empty if the stages are to be found */
  pfm_ints slacks;                         /* of soft constraints, whose bounds are not widened */
  int32_t max_stage_size, maximises;
  const char* option_names; /* space-separated */
  pfm_reals option_values;
} pfm_settings;

/* Whether an engine can solve with certain bounds. */
enum { PFM_READY, PFM_NEEDS_SET_UP, PFM_BAD_BOUNDS, PFM_NO_STAGES, PFM_TOO_MUCH_MEMORY };

typedef enum {
  PFM_SUCCESS,
  PFM_ACCEPTABLE,
  PFM_MAX_ITERATIONS,
  PFM_TIME_LIMIT,
  PFM_STOPPED,
  PFM_INFEASIBLE,
  PFM_DIVERGED,
  PFM_LINE_SEARCH_FAILED,
  PFM_INVALID_NUMBER,
  PFM_STEP_FAILED
} pfm_status;

/* What went wrong, where the status leaves that open. */
enum {
  PFM_NO_CAUSE,
  PFM_INVALID_VALUE,
  PFM_INVALID_JACOBIAN,
  PFM_INVALID_HESSIAN,
  PFM_ROUNDING,
  PFM_OUT_OF_MEMORY,
  PFM_INTERRUPTED /* by Ctrl-C, inside CasADi */
};

/* Why the sparse KKT solver ran. */
enum { PFM_NOT_SPARSE, PFM_CHOSEN, PFM_CHEAPER, PFM_BAD_RESIDUAL, PFM_RUNAWAY_RETRIES };

typedef struct {
  double seconds;
  int64_t calls;
} pfm_timer;

typedef struct {
  pfm_timer total, search_direction, factorisation, lu, initialisation;
  pfm_timer objective, constraints, gradient, jacobian, hessian;
  int64_t lu_standard, lu_dense, lu_structured, lu_sparse, inertia_retries;
  int64_t sparse_factorisations, rescalings;
  double lu_growth, flops;
} pfm_counters;

typedef struct {
  int64_t iteration;
  double objective, primal_infeasibility, dual_infeasibility, mu, step_norm;
  double regularisation, dual_regularisation, primal_step_size, dual_step_size;
  int64_t line_search_trials, restoration;
} pfm_log_row;

/* The largest errors in the optimality conditions, in the user's units. */
typedef struct {
  double violation, stationarity, complementarity;
} pfm_residuals;

/* One solve. Bounds, values and multipliers have an entry for each place: a row, or a variable
 * counted after the rows. */
typedef struct {
  const double *lower, *upper, *parameters;
  double* values;                /* in: the guess, in the variables' part */
  double* multipliers;           /* in: read only for a warm start */
  double* parameter_multipliers; /* or null */
  pfm_callback callback;
  double max_wall_time;
  double mu_target; /* if positive, in place of that option */
  int32_t warm_start, report_iterations, may_set_up;

  int32_t arrangement; /* its serial number */
  int32_t status, cause;
  int32_t culprit_row;      /* a row (`rows` is the objective), or -1 */
  int32_t culprit_variable; /* a variable, or -1 */
  int32_t sparse_reason;
  int32_t sparse_iteration; /* the iteration in which the sparse solver first ran */
  double objective;
  pfm_residuals residuals;
  const pfm_log_row* log; /* owned by the solver, until its next solve */
  int64_t log_size;
  pfm_counters counters;
  pfm_timer sweep; /* for the parameters' multipliers */
} pfm_solve;

/* As in ipm/horizon.hpp. Its places count the lifted ones too. */
typedef struct {
  pfm_ints states, holders, controls, moves_to, moves_from;
} pfm_horizon;

/* What an exported solver starts with, for places that count the lifted ones too. */
typedef struct {
  pfm_reals lower, upper, values, parameters;
  pfm_horizon horizon;
  pfm_ints compiled; /* the codes that have a function, in the order of those */
} pfm_export;

/* A real-time iteration; see ipm/real_time.hpp. */
typedef struct {
  /* Of its results, only how it ended is filled in. The values and the multipliers are read if
   * warm_start is set; otherwise it goes on from the engine's own plan. */
  pfm_solve solve;
  pfm_horizon horizon;
  int32_t shifts, most_steps;
} pfm_step;

/* What stands between a solution and its derivatives, in rising order of gravity. */
enum {
  PFM_REGULAR,
  PFM_WEAKLY_ACTIVE,
  PFM_LOOSE,
  PFM_NOT_UNIQUE,
  PFM_INCONSISTENT,
  PFM_NO_MINIMUM,
  PFM_NO_SOLUTION
};

/* Derivatives at a solution, which need not be the last. A direction's inputs are the parameters,
 * the lower bounds and the upper bounds. Its outputs are the values, the multipliers, those of the
 * parameters, and the objective. An adjoint reads the outputs and writes the inputs. */
typedef struct {
  const double *lower, *upper, *parameters, *values, *multipliers;
  double *inputs, *outputs;
  const struct pfm_object* products; /* functions with a sweep, or null to hold the parameters */
  pfm_callback callback;
  double mu; /* of the barrier problem that is solved, or 0 */
  int32_t directions, is_adjoint, wants_parameter_multipliers;

  int32_t flaw, culprit; /* a place, or -1 */
} pfm_derivative;

const char* pfm_last_error(void);
int32_t pfm_lanes(void);
const char* pfm_operations(void); /* the kernels' operations by number, space-separated */

/* The BLAS and LAPACK routines that the sparse solver needs, space-separated. Hand over each one's
 * address before the first solve, or else the path of SciPy's OpenBLAS. */
const char* pfm_blas_names(void);
void pfm_use_blas(int32_t index, void* routine);
int pfm_use_blas_from(const char* path);
const char* pfm_blas_error(void); /* why that could not be loaded, or empty */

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

/* An engine solves with any bounds, in one thread at a time. It shows its `memory`, and the
 * `serials` of the arrangements that it keeps. A sibling shares what solves only read. */
pfm_object* pfm_engine_create(const pfm_object* functions, const pfm_settings* settings);
pfm_object* pfm_engine_sibling(const pfm_object* engine);
/* These return PFM_READY, or why nothing was done. */
int pfm_engine_prepare(pfm_object* engine, const double* lower, const double* upper,
                       int32_t only_arranges);
int pfm_engine_solve(pfm_object* engine, pfm_solve* solve);
int pfm_engine_differentiate(pfm_object* engine, pfm_derivative* derivative);
int pfm_engine_prepare_step(pfm_object* engine, pfm_step* step);
/* Returns PFM_NEEDS_SET_UP unless the engine's last work was a prepared step, and PFM_BAD_BOUNDS
 * for a state that is not finite or gives no finite step. */
int pfm_engine_feedback(pfm_object* engine, const double* state, double* control);
int pfm_engine_read_plan(const pfm_object* engine, double* values, double* multipliers);
/* For the last bounds. Shows words, ints, reals, memory_size and max_iter; see
 * standalone/image.hpp. */
pfm_object* pfm_engine_export(const pfm_object* engine, const pfm_export* given);
/* Offers an array of riccati::SpecialKernels to the driver for the last bounds, and to later ones.
 */
int pfm_engine_specialise(pfm_object* engine, const void* kernels, int32_t count);
/* The stages for the last bounds, and what the driver for them says if there is one. */
pfm_object* pfm_engine_arrangement(const pfm_object* engine);
/* Why there are no stages and what to do, a line each; or else empty. */
const char* pfm_refusal(const pfm_object* arrangement);
const char* pfm_driver_options(const pfm_object* arrangement); /* space-separated names */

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

typedef struct pfm_lq pfm_lq;
pfm_lq* pfm_lq_create(const pfm_stages* stages, const pfm_method* method);
void pfm_lq_destroy(pfm_lq* lq);
int pfm_lq_solve(pfm_lq* lq, pfm_lq_system* system);

/* Overwrites the row-major matrix with its packed factors; the swaps are LAPACK-style. */
int pfm_lu(double* matrix, int32_t rows, int32_t cols, int32_t zero_rows, int32_t zero_cols,
           int32_t mode, double tolerance, int32_t* row_swaps, int32_t* col_swaps, int32_t* rank);

#ifdef __cplusplus
}
#endif
#endif
