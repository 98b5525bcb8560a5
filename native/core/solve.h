/* The plain data of a solve, which the core and the C interface share. */
#ifndef PYFATROP_MU_SOLVE_H
#define PYFATROP_MU_SOLVE_H

#include <stdint.h>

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

/* Derivatives of the weighted sum of the rows and the objective; see evaluation/sweep.hpp. Each
 * run of memory mirrors the variables, weights and parameters, and is at 0 if there is none. */
typedef struct {
  int32_t gradient, direction, product;
} pfm_sweep;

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

#endif
