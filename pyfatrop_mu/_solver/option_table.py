"""Each option, declared once. Tests hold the native tables and docs/options.md to this."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pyfatrop_mu._binding.library import HESSIANS, KKT_SOLVERS, LU_MODES


class Kind(NamedTuple):
    words: str
    accepts: Callable[[float], bool] | None = None  # None if it is no number
    casadi_type: str = "OT_DOUBLE"
    choices: Mapping[str, Any] = {}


def _one_of(*names: str) -> Kind:
    return Kind(f"one of {', '.join(map(repr, names))}", None, "OT_STRING", dict.fromkeys(names))


def _integer(least: int, casadi_type: str = "OT_DOUBLE") -> Kind:
    words = f"an integer, at least {least}"
    return Kind(words, lambda value: value >= least and value.is_integer(), casadi_type)


FLAG = Kind("true or false", lambda value: value in (0, 1), choices={"no": 0, "yes": 1})
NOT_NEGATIVE = Kind("a number, at least 0", lambda value: value >= 0)
POSITIVE = Kind("a number above 0", lambda value: 0 < value < math.inf)
LIMIT = POSITIVE._replace()  # which may be infinite too
_SHARE = Kind("a number between 0 and 1", lambda value: 0 < value < 1)
_HALF = Kind("a number above 0, up to 0.5", lambda value: 0 < value <= 0.5)
_GROWTH = Kind("a number above 1", lambda value: 1 < value < math.inf)
_NOT_ZERO = Kind("a number other than 0", lambda value: math.isfinite(value) and value != 0)
_NUMBER, _COUNT = Kind("a number", math.isfinite), _integer(0)
_STRATEGIES = {"monotone": 0, "adaptive": 1, "mixed": 2}
_STRATEGY = Kind(
    "'monotone', 'adaptive' or 'mixed'", (0, 1, 2).__contains__, "OT_STRING", _STRATEGIES
)


class Option(NamedTuple):
    name: str
    kind: Kind
    default: Any
    text: str
    aliases: tuple[str, ...]
    ipopt_names: tuple[str, ...]
    needs: str  # "ours" for our own loop, "recursion" for either one, or empty
    section: str


OPTIONS: dict[str, Option] = {}
SET_UP = "Method and set-up"  # Python reads these, and the native library all others


def _declare(section: str, *rows: tuple[str, Kind, Any, str]) -> None:
    """A row starts with the name, any older names, `ipopt:` and Ipopt's names, and `needs:`.

    `ipopt:` alone means the same name there.
    """
    for spelling, kind, default, text in rows:
        spelling, _, needs = spelling.partition(" needs:")
        ours, is_in_ipopt, theirs = spelling.partition(" ipopt:")
        name, *aliases = ours.split()
        in_ipopt = tuple(theirs.split() or [name]) if is_in_ipopt else ()
        OPTIONS[name] = Option(name, kind, default, text, tuple(aliases), in_ipopt, needs, section)


# fmt: off
_declare(
    SET_UP,
    ("lu needs:recursion", _one_of(*LU_MODES), "auto", "the [LU mode](structure.md)"),
    ("riccati", _one_of("auto", "fast", "fatrop"), "auto",
        "our loop and recursion, or [Fatrop's](method.md#fatrops-algorithm)"),
    ("kkt", _one_of(*KKT_SOLVERS), "auto", "the [KKT solver](method.md#kkt-solvers)"),
    ("hessian", _one_of(*HESSIANS), "exact", "the [model of the Hessian](method.md#hessians)"),
    ("hessian_approximation ipopt:", _one_of("exact", "limited-memory"), "exact",
        "Ipopt's spelling of the exact and the quasi-Newton Hessian"),
    ("compile", FLAG._replace(casadi_type="OT_BOOL"), None, "how the [model runs](#compiling)"),
    ("expand", FLAG, True, "[evaluate](evaluation.md) an MX graph ourselves, and not by CasADi"),
    ("integrators", _one_of("native", "casadi"), "native",
        "who runs each [`casadi.integrator`](evaluation.md#integrators)"),
    ("verify", _one_of("first", "always", "never"), "first",
        "which solves are [checked against CasADi](evaluation.md#verification)"),
    ("controls", Kind("distinct indices in x", None, "OT_INTVECTOR"), None,
        "an NLP's [first controls](control-loop.md#with-nlpsol), if they cannot be found"),
    ("max_stage_size", _integer(1, "OT_INT"), 600, "the largest stage to look for, up to 2048"),
    ("max_wall_time ipopt:max_cpu_time max_wall_time", NOT_NEGATIVE, None, "seconds for a solve"),
    ("warm_start warm_start_init_point ipopt:warm_start_init_point", FLAG, False,
        "use the guess's multipliers"),
    ("verbose", FLAG, False, "print the iteration table"),
    ("print_level ipopt:", _integer(-1), 0, "from 5 on, as `verbose`"),
    ("print_frequency_iter ipopt:", _integer(1), 1, "print only every so many rows"),
    ("suppress_banner", FLAG, False, "accepted; there is no banner"),
)
_declare(
    "Ending a solve",
    ("tolerance tol ipopt:tol", LIMIT, 1e-8, "of the scaled optimality error"),
    ("max_iter ipopt:", _COUNT, 1000, "the most iterations"),
    ("constr_viol_tol ipopt:", LIMIT, 1e-4, "the most violation in a success, in your units"),
    ("dual_inf_tol ipopt:", LIMIT, 1, "the most stationarity error in a success"),
    ("compl_inf_tol ipopt:", LIMIT, 1e-4, "the most complementarity error in a success"),
    ("tol_acceptable acceptable_tol ipopt:acceptable_tol", LIMIT, 1e-6, "of an acceptable point"),
    ("acceptable_iter ipopt:", _COUNT, 15, "acceptable iterations in a row that end a solve"),
    ("acceptable_constr_viol_tol ipopt:", LIMIT, None, "by default as for a success"),
    ("acceptable_dual_inf_tol ipopt:", LIMIT, None, "by default as for a success"),
    ("acceptable_compl_inf_tol ipopt:", LIMIT, None, "by default as for a success"),
    ("acceptable_obj_change_tol ipopt: needs:ours", NOT_NEGATIVE, 1e20,
        "the most relative change of an acceptable objective"),
    ("diverging_iterates_tol ipopt:", LIMIT, 1e20, "a larger variable means `diverged`"),
    ("smax ipopt:s_max", LIMIT, 100, "larger multipliers scale the optimality error down"),
    ("max_restarts needs:ours", _COUNT, 2, "new starts before a cold solve says `infeasible`"),
)
_declare(
    "Scaling, bounds and the start",
    ("scaling", FLAG, True, "[rescale](method.md#scaling) extreme rows and objectives"),
    ("obj_scaling_factor ipopt:", _NOT_ZERO, 1, "on the objective; a negative one maximises"),
    ("bound_relax_factor ipopt:", NOT_NEGATIVE, 1e-8, "widens each inequality, in your units"),
    ("honor_original_bounds ipopt:", FLAG, False, "move the result back inside its bounds"),
    ("bound_push ipopt:", POSITIVE, 1e-2, "how far a guess is moved inside a bound"),
    ("bound_frac ipopt:", _HALF, 1e-2, "the most of that, as a share of the range"),
    ("warm_start_bound_push ipopt:", POSITIVE, 1e-9, "as `bound_push`, in a warm start"),
    ("warm_start_patience", _COUNT, 3, "short steps after which a warm start is centred again"),
    ("lam_max lammax ipopt:constr_mult_init_max", NOT_NEGATIVE, 1e3,
        "a larger first estimate of the multipliers is dropped"),
)
_declare(
    "The barrier parameter",
    ("mu_strategy ipopt: needs:ours", _STRATEGY, "monotone",
        "[how it falls](method.md#the-barrier-parameter); `'mixed'` for an `Ocp` or a `Model`"),
    ("mu_target ipopt: needs:ours", NOT_NEGATIVE, 0,
        "end at the [smooth solution](sensitivities.md#smoothing) for this value"),
    ("mu_init ipopt:", POSITIVE, 0.1, "its first value"),
    ("barrier_tol_factor kappa_eta ipopt:", POSITIVE, 10, "it falls at this multiple of an error"),
    ("mu_linear_decrease_factor kappa_mu ipopt:", _SHARE, 0.2, "it falls by this factor"),
    ("mu_superlinear_decrease_power theta_mu ipopt:", _GROWTH, 1.5, "or to this power, if lower"),
    ("mu_allow_fast_monotone_decrease ipopt:", FLAG, True, "it may fall twice in an iteration"),
    ("tau_min ipopt:", _SHARE, 0.99, "a step may go this share of the way to a bound"),
    ("kappa_d ipopt:", NOT_NEGATIVE, 1e-5, "damps variables that have one bound"),
    ("kappa_sigma ipopt:", LIMIT, 1e10, "how far a bound's multiplier may be from central"),
)
_declare(
    "Linear algebra",
    ("max_factor_memory", LIMIT, 4000, "MB for the sparse factors; a larger problem is refused"),
    ("drop_dependent_rows needs:ours recursion", FLAG, True, "give redundant rows no multiplier"),
    ("track_growth needs:recursion", FLAG, False, "record the LU's growth, with no sparse LU"),
    ("linsol_lu_fact_tol needs:recursion", NOT_NEGATIVE, 1e-5, "the LU's least pivot, absolute"),
    ("linsol_pivot_tol needs:recursion", NOT_NEGATIVE, 1e-13, "Cholesky's least pivot, relative"),
    ("linsol_increased_accuracy needs:recursion", FLAG, True, "a more careful recursion"),
    ("linsol_min_it_ref", _COUNT, 0, "the fewest refinements of a step"),
    ("linsol_max_it_ref", _COUNT, 5, "the most refinements of a step"),
    ("linsol_min_it_acc", NOT_NEGATIVE, 1e-8, "the residual at which they end"),
    ("delta_w0 ipopt:first_hessian_perturbation", POSITIVE, 1e-4, "the first regularisation"),
    ("delta_wmin ipopt:min_hessian_perturbation", NOT_NEGATIVE, 1e-20, "the least"),
    ("kappa_wmin ipopt:perturb_dec_fact", _SHARE, 1 / 3, "its fall from one step to the next"),
    ("kappa_wplus ipopt:perturb_inc_fact", _GROWTH, 8, "its growth at each retry"),
    ("kappa_wplusem ipopt:perturb_inc_fact_first", _GROWTH, 100, "the same, the first time"),
    ("delta_c_stripe ipopt:jacobian_regularization_value", POSITIVE, 1e-8, "damps dependent rows"),
    ("kappa_c ipopt:jacobian_regularization_exponent", NOT_NEGATIVE, 0.25, "times mu to this"),
)
_declare(
    "The line search",
    ("alpha_red_factor ipopt:", _SHARE, 0.5, "shortens a rejected step"),
    ("alpha_min_frac gamma_alpha ipopt:", _SHARE, 0.05, "a safety factor on the shortest step"),
    ("delta ipopt:", POSITIVE, 1, "the factor on the violation in the switching rule"),
    ("s_phi ipopt:", POSITIVE, 2.3, "that rule's power of the objective's descent"),
    ("s_theta ipopt:", POSITIVE, 1.1, "that rule's power of the violation"),
    ("eta_phi ipopt:", _SHARE, 1e-8, "the share of the descent that Armijo's rule asks for"),
    ("gamma_phi ipopt:", _SHARE, 1e-8, "the filter's margin in the objective"),
    ("gamma_theta ipopt:", _SHARE, 1e-5, "the filter's margin in the violation"),
    ("obj_max_incr ipopt:obj_max_inc", LIMIT, 5, "powers of ten by which the objective may rise"),
    ("theta_min_fact ipopt:", LIMIT, 1e-4, "times the first violation, a small one"),
    ("theta_max_fact ipopt:", LIMIT, 1e4, "times the first violation, the largest one"),
    ("theta_min", _NUMBER, -1, "the small violation itself, unless negative"),
    ("theta_max", _NUMBER, -1, "the largest violation itself, unless negative"),
    ("max_filter_resets ipopt:", _integer(-1), 5, "how often the filter may be cleared"),
    ("filter_reset_trigger ipopt:", _COUNT, 5, "iterations in a row that it blocks before that"),
    ("max_soc ipopt:", _COUNT, 4, "the most second-order corrections of a step"),
    ("kappa_soc ipopt:", POSITIVE, 0.99, "each must cut the violation to this share"),
    ("watchdog_shortened_iter_trigger ipopt:", _COUNT, 10, "short steps that start the watchdog"),
    ("watchdog_trial_iter_max max_watchdog_steps ipopt:", _COUNT, 3, "full steps that it tries"),
    ("tiny_step_tol ipopt:", NOT_NEGATIVE, 10 * 2.0**-52, "a smaller step is taken unchecked"),
    ("tiny_step_y_tol ipopt:", NOT_NEGATIVE, 1e-2, "the like for the multipliers"),
)
_declare(
    "Restoration",
    ("max_soft_resto_iters ipopt:", _COUNT, 10, "soft steps in a row before it starts"),
    ("soft_rest_pd_error_reduction_factor ipopt:soft_resto_pderror_reduction_factor", NOT_NEGATIVE,
        0.9999, "each must cut the optimality error to this share"),
    ("required_infeasibility_reduction ipopt:", NOT_NEGATIVE, 0.9, "it ends at this share"),
    ("resto_failure_feasibility_treshold ipopt:resto_failure_feasibility_threshold", NOT_NEGATIVE,
        0, "it does not say `infeasible` below this violation"),
    ("bound_mult_reset_treshold ipopt:bound_mult_reset_threshold", NOT_NEGATIVE, 1e3,
        "larger multipliers of bounds are reset after it"),
    ("constr_mult_reset_treshold ipopt:constr_mult_reset_threshold", NOT_NEGATIVE, 0,
        "the like for rows"),
)
# fmt: on

# Fatrop 1.1 takes these, and reads none of them.
RETIRED = """
    accept_every_trial_step iterative_refinement_SOC L1_rho ls_scaling recalc_y recalc_y_feas_tol
    resto_rho resto_xi warm_start_mult_bound_push linsol_diagnostic linsol_it_ref
    linsol_iterative_refinement linsol_perturbed_mode linsol_perturbed_mode_param""".split()  # noqa: SIM905
BY_ANY_NAME = {name: row for row in OPTIONS.values() for name in (row.name, *row.aliases)}
