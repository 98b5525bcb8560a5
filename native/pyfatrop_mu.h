/* The C interface between the Python package and the native library. It is private to the package.
 *
 * Functions that return int give 0, or 1 with a message in pfm_last_error(); those that return a
 * handle give null instead. No exception leaves the library. Index arrays are copied. */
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

/* Stage sizes and sparsity. A stage's variables are (u, x), and its Jacobian rows are equalities,
 * dynamics and inequalities. Entries are sorted by stage, row and column. */
typedef struct {
  pfm_ints sizes; /* per stage: nu, nx, equalities, inequalities, zero block rows and columns */
  pfm_ints jacobian_start, jacobian_row, jacobian_col;
  pfm_ints hessian_start, hessian_row, hessian_col; /* both triangles */
} pfm_stages;

/* out = base, and then out[target] += weight * memory[source] */
typedef struct {
  pfm_reals base;
  pfm_ints target, source;
  pfm_reals weight;
} pfm_map;

enum { PFM_PREPARE, PFM_VALUES, PFM_JACOBIAN, PFM_HESSIAN, PFM_ITERATION, PFM_POLL }; /* events */
enum { PFM_CALLBACK_FAILED, PFM_CALLBACK_CONTINUE, PFM_CALLBACK_STOP };
typedef int32_t (*pfm_callback)(int32_t event);

/* A scalar program that runs on many instances at once, pfm_lanes() to a block. Input j of an
 * instance is memory[gather[(block * inputs + j) * lanes + lane]], and output j goes to
 * memory[output_offset + (block * outputs + j) * lanes + lane]. */
typedef struct {
  int32_t event, blocks, inputs, outputs, registers, output_offset;
  pfm_ints code; /* operation, result, operand, operand */
  pfm_reals constants;
  pfm_ints gather;
  void* compiled;   /* the same program as machine code, or null */
  int32_t may_emit; /* whether the library then makes that itself, or interprets */
} pfm_kernel;

/* Compressed rows, each sorted by column. */
typedef struct {
  pfm_ints start, col;
} pfm_sparsity;

/* The blocks of a quasi-Newton Hessian; see nlp/quasi_newton.hpp. A member is one variable of one
 * block. A term adds memory[factor] * weight * memory[source] to the gradient that a block learns
 * from, and the block enters the Hessian times its own memory[factor]. */
typedef struct {
  pfm_ints block_factor, member_start, member_variable;
  pfm_ints term_member, term_factor, term_source;
  pfm_reals term_weight;
  int64_t offset; /* in memory, of the blocks' lower triangles, row by row */
} pfm_quasi_newton;

/* The user's NLP. A place is a row, or a variable counted after the rows. */
typedef struct {
  double* memory; /* variables, row weights, the objective's weight, anything, and last a 1 */
  int64_t memory_size;
  int32_t variables, rows;
  const pfm_kernel* kernels;
  int32_t kernel_count;
  int32_t uses_callback;          /* the callback fills memory, in place of kernels */
  pfm_sparsity jacobian_sparsity; /* rows without bounds have no entries */
  pfm_sparsity hessian_sparsity;  /* above the diagonal */
  pfm_map values;                 /* the rows, then the objective */
  pfm_map jacobian;               /* the entries, then the objective's gradient */
  pfm_map hessian;                /* the whole diagonal, then the entries */
  pfm_quasi_newton quasi_newton;  /* without blocks, the Hessian is evaluated */
} pfm_model;

/* Where the NLP sits in the stages. Each array holds -1 where there is nothing to point to. */
typedef struct {
  pfm_stages stages;
  pfm_ints jacobian_source; /* for each stage entry, the NLP's; the others are 1 */
  pfm_ints hessian_source;  /* likewise */
  pfm_ints variable_source; /* for each stage variable, the NLP's */
  pfm_ints variable_owner;  /* for each of the NLP's, the stage variable that is read */
  pfm_ints row_source;      /* for each stage row, its place; the others only carry */
  pfm_ints row_pivot;       /* for each stage row, the NLP's Jacobian entry of its next state */
} pfm_placement;

typedef struct {
  int32_t lu_mode;     /* standard, dense, structured, auto */
  int32_t uses_fatrop; /* its loop and recursion, in place of ours */
  int32_t kkt;         /* auto, riccati, sparse */
} pfm_method;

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
  PFM_OUT_OF_MEMORY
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

/* One solve. Bounds, values and multipliers have an entry for each place. */
typedef struct {
  const double *lower, *upper;
  double* values;      /* in: the guess, in the variables' part */
  double* multipliers; /* in: read only for a warm start */
  pfm_callback callback;
  double max_wall_time;
  int32_t warm_start, report_iterations;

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
} pfm_solve;

const char* pfm_last_error(void);
int32_t pfm_lanes(void);
const char* pfm_operations(void); /* the kernels' operations by number, space-separated */

/* The BLAS and LAPACK routines that the sparse solver needs, space-separated. Hand over each one's
 * address before the first solve. */
const char* pfm_blas_names(void);
void pfm_use_blas(int32_t index, void* routine);

typedef struct pfm_solver pfm_solver;
/* Only the sparse KKT solver does without a placement. */
pfm_solver* pfm_solver_create(const pfm_model* model, const pfm_placement* placement,
                              const pfm_method* method);
void pfm_solver_destroy(pfm_solver* solver);
const char* pfm_solver_options(pfm_solver* solver); /* space-separated names */
/* standard, dense, structured, -, sparse; or -1 for a stage without equalities */
int32_t pfm_solver_lu_mode(pfm_solver* solver, int32_t stage);
int pfm_solver_set_option(pfm_solver* solver, const char* name, double value);
/* Call once, after the options, with bounds whose equalities are those of every later solve.
 * Gives the reason if the solves will start with the sparse solver, and that solver's megabytes. */
int pfm_solver_prepare(pfm_solver* solver, const double* lower, const double* upper,
                       int32_t* sparse_reason, double* megabytes);
int pfm_solver_solve(pfm_solver* solver, pfm_solve* solve);
/* The derivative of the last solution by the bound of each given place, which is an equality. */
int pfm_solver_sensitivity(pfm_solver* solver, pfm_ints places, pfm_callback callback, double* out);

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
