"""Loads the native library and mirrors native/pyfatrop_mu.h."""

from __future__ import annotations

import ctypes as c
import functools
import importlib.util
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._binding.cpu import choose_build

BUILD = choose_build()
library = c.CDLL(str(BUILD.library))

LU_MODES = ("standard", "dense", "structured", "auto")
KKT_SOLVERS = ("auto", "riccati", "sparse")
NO_CAUSE, INVALID_VALUE, INVALID_JACOBIAN, INVALID_HESSIAN = range(4)
ROUNDING, OUT_OF_MEMORY, INTERRUPTED = range(4, 7)
READY, NEEDS_SET_UP, BAD_BOUNDS, NO_STAGES, TOO_MUCH_MEMORY = range(5)
REGULAR, WEAKLY_ACTIVE, LOOSE, NOT_UNIQUE, INCONSISTENT, NO_MINIMUM, NO_SOLUTION = range(7)
NOT_SPARSE, CHOSEN, CHEAPER, BAD_RESIDUAL, RUNAWAY_RETRIES = range(5)
PREPARE, SIMULATE, VALUES, JACOBIAN, HESSIAN, SWEEP, ITERATION, POLL, DERIVE, FOREIGN = range(10)
BUILT, TOO_LARGE, NO_HESSIAN = range(3)
HESSIANS = ("exact", "gauss_newton", "quasi_newton")
MAX_STAGE_SIZE, DENSE_PRODUCT = 2048, 256
TIMERS = (
    *("total", "search_direction", "factorisation", "lu", "initialisation"),
    *("objective", "constraints", "gradient", "jacobian", "hessian"),
)
_COUNTS = (
    *("lu_standard", "lu_dense", "lu_structured", "lu_sparse", "inertia_retries"),
    *("sparse_factorisations", "rescalings"),
)
_MEASURES = ("lu_growth", "flops")
LOG_ROW = np.dtype(
    [("iteration", "i8")]
    + [(name, "f8") for name in ("objective", "primal_infeasibility", "dual_infeasibility", "mu")]
    + [(name, "f8") for name in ("step_norm", "regularisation", "dual_regularisation")]
    + [(name, "f8") for name in ("primal_step_size", "dual_step_size")]
    + [("line_search_trials", "i8"), ("restoration", "i8")]
)

Callback = c.CFUNCTYPE(c.c_int32, c.c_int32)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Array(c.Structure):
    """pfm_ints and pfm_reals."""

    _fields_ = (("data", c.c_void_p), ("size", c.c_int64))


class Stages(c.Structure):
    _fields_ = (
        *_fields(Array, "sizes jacobian_start jacobian_row jacobian_col"),
        *_fields(Array, "hessian_start hessian_row hessian_col"),
    )


class Terms(c.Structure):
    _fields_ = _fields(Array, "row col source weight")


class QuasiNewton(c.Structure):
    _fields_ = (
        *_fields(Array, "block_factor member_start member_variable"),
        *_fields(Array, "term_member term_factor term_source term_weight"),
        ("offset", c.c_int64),
    )


class Call(c.Structure):
    _fields_ = (
        *_fields(c.c_void_p, "function call"),
        *_fields(c.c_int64, "sz_arg sz_res sz_iw sz_w"),
        ("arguments", Array),
        *_fields(c.c_int32, "event result result_size failure"),
    )


class Sweep(c.Structure):
    _fields_ = _fields(c.c_int32, "gradient direction product")


class Functions(c.Structure):
    _fields_ = (
        *_fields(c.c_int32, "variables rows parameters lifted memory_size"),
        *_fields(Terms, "values jacobian hessian"),
        ("quasi_newton", QuasiNewton),
        *_fields(Array, "stored_places stored_values"),
        ("calls", c.POINTER(Call)),
        ("call_count", c.c_int32),
        ("sweep", Sweep),
    )


class Casadi(c.Structure):
    _fields_ = (
        *_fields(c.c_void_p, "instruction_id instruction_input instruction_output"),
        ("instruction_constant", c.c_void_p),
        ("constant_operation", c.c_int32),
    )


class Graph(c.Structure):
    _fields_ = (
        *_fields(c.c_int32, "inputs slots registers"),
        *_fields(Array, "outputs number_slots numbers calls call_arguments operations words"),
        *_fields(Array, "constants meanings tape_inputs tape_outputs input_starts output_starts"),
        ("tape_callees", Array),
    )


class Table(c.Structure):
    _fields_ = (*_fields(Array, "counts degrees is_even grid values"), ("outputs", c.c_int32))


class Flow(c.Structure):
    _fields_ = (
        *_fields(c.c_int32, "dae states algebraic most_steps"),
        *_fields(c.c_double, "absolute_tolerance relative_tolerance first_step longest_step"),
    )


class Root(c.Structure):
    _fields_ = (
        *_fields(c.c_int32, "residual most_iterations most_halvings"),
        *_fields(c.c_int32, "takes_last_step must_converge keeps_jacobian"),
        *_fields(c.c_double, "residual_tolerance absolute_step relative_step"),
    )


class Method(c.Structure):
    _fields_ = _fields(c.c_int32, "lu_mode uses_fatrop kkt")


class Settings(c.Structure):
    _fields_ = (
        ("method", Method),
        *_fields(Array, "row_stage home initial_state slacks"),
        *_fields(c.c_int32, "max_stage_size maximises"),
        ("option_names", c.c_char_p),
        ("option_values", Array),
    )


class Residuals(c.Structure):
    _fields_ = _fields(c.c_double, "violation stationarity complementarity")


class Timer(c.Structure):
    _fields_ = (("seconds", c.c_double), ("calls", c.c_int64))


class Counters(c.Structure):
    _fields_ = (
        *((name, Timer) for name in TIMERS),
        *((name, c.c_int64) for name in _COUNTS),
        *((name, c.c_double) for name in _MEASURES),
    )

    def timers(self) -> dict[str, tuple[float, int]]:
        timers = {name: getattr(self, name) for name in TIMERS}
        return {name: (timer.seconds, timer.calls) for name, timer in timers.items()}

    def counts(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in (*_COUNTS, *_MEASURES)}


class Solve(c.Structure):
    _fields_ = (
        *_fields(c.c_void_p, "lower upper parameters values multipliers parameter_multipliers"),
        ("callback", Callback),
        *_fields(c.c_double, "max_wall_time mu_target"),
        *_fields(c.c_int32, "warm_start report_iterations may_set_up arrangement"),
        *_fields(c.c_int32, "status cause culprit_row culprit_variable"),
        *_fields(c.c_int32, "sparse_reason sparse_iteration"),
        ("objective", c.c_double),
        ("residuals", Residuals),
        ("log", c.c_void_p),
        ("log_size", c.c_int64),
        ("counters", Counters),
        ("sweep", Timer),
    )

    def log_rows(self, first: int = 0) -> NDArray[np.void]:
        if self.log_size <= first:
            return np.zeros(0, LOG_ROW)
        size = LOG_ROW.itemsize
        rows = c.string_at(self.log + first * size, (self.log_size - first) * size)
        return np.frombuffer(bytearray(rows), LOG_ROW)


class Horizon(c.Structure):
    _fields_ = _fields(Array, "states holders controls moves_to moves_from")


class Export(c.Structure):
    _fields_ = (
        *_fields(Array, "lower upper values parameters"),
        ("horizon", Horizon),
        ("compiled", Array),
    )


class Step(c.Structure):
    _fields_ = (("solve", Solve), ("horizon", Horizon), *_fields(c.c_int32, "shifts most_steps"))


class Derivative(c.Structure):
    _fields_ = (
        *_fields(c.c_void_p, "lower upper parameters values multipliers inputs outputs products"),
        ("callback", Callback),
        ("mu", c.c_double),
        *_fields(c.c_int32, "directions is_adjoint wants_parameter_multipliers flaw culprit"),
    )


class LqSystem(c.Structure):
    _fields_ = (
        *_fields(c.c_void_p, "jacobian hessian primal_damping"),
        *_fields(c.c_void_p, "equality_damping dynamics_damping inequality_damping"),
        *_fields(c.c_void_p, "gradient residuals step multipliers"),
        *_fields(c.c_int32, "reuse verdict"),
        ("counters", Counters),
    )


_POINTER, _INT = c.c_void_p, c.c_int32
for _name, _result, _arguments in (
    ("last_error", c.c_char_p, []),
    ("lanes", c.c_int32, []),
    ("operations", c.c_char_p, []),
    ("blas_names", c.c_char_p, []),
    ("use_blas", None, [c.c_int32, _POINTER]),
    ("use_blas_from", c.c_int, [c.c_char_p]),
    ("blas_error", c.c_char_p, []),
    ("destroy", None, [_POINTER]),
    ("get_ints", Array, [_POINTER, c.c_char_p]),
    ("get_reals", Array, [_POINTER, c.c_char_p]),
    ("tape_read", _POINTER, [c.POINTER(Casadi), _POINTER, c.c_int64, _INT]),
    ("builder_create", _POINTER, [Callback, _INT, _INT]),
    ("define_graph", c.c_int, [_POINTER, c.POINTER(Graph)]),
    ("define_table", c.c_int, [_POINTER, c.POINTER(Table)]),
    ("define_flow", c.c_int, [_POINTER, c.POINTER(Flow)]),
    ("define_lookup", c.c_int, [_POINTER, _INT, _INT]),
    ("define_search", c.c_int, [_POINTER, _INT, _INT]),
    ("define_matrix", c.c_int, [_POINTER, _INT, _INT, Array]),
    ("define_product", c.c_int, [_POINTER, _INT, _INT, _INT]),
    ("define_solve", c.c_int, [_POINTER, _INT, Array, Array, _INT]),
    ("define_root", c.c_int, [_POINTER, c.POINTER(Root)]),
    ("define_foreign", c.c_int, [_POINTER, _INT, _INT]),
    ("builder_answer", c.c_int, [_POINTER, Array, Array]),
    ("builder_add_block", c.c_int, [_POINTER, _INT, _INT, Array, Array, Array]),
    ("builder_finish", c.c_int, [_POINTER, *[_INT] * 7]),
    ("builder_add_sweep", c.c_int, [_POINTER, _INT, c.POINTER(Sweep)]),
    ("builder_listing", _POINTER, [_POINTER, _INT]),
    ("builder_use_compiled", c.c_int, [_POINTER, _INT, _POINTER]),
    ("functions_create", _POINTER, [c.POINTER(Functions), _POINTER]),
    ("functions_evaluate", c.c_int, [_POINTER] * 5),
    ("functions_measure", c.c_int, [_POINTER, _POINTER, _INT, Callback, *[_POINTER] * 3]),
    ("engine_create", _POINTER, [_POINTER, c.POINTER(Settings)]),
    ("engine_sibling", _POINTER, [_POINTER]),
    ("engine_prepare", c.c_int, [_POINTER, _POINTER, _POINTER, _INT]),
    ("engine_solve", c.c_int, [_POINTER, c.POINTER(Solve)]),
    ("engine_differentiate", c.c_int, [_POINTER, c.POINTER(Derivative)]),
    ("engine_prepare_step", c.c_int, [_POINTER] * 2),
    ("engine_feedback", c.c_int, [_POINTER] * 3),
    ("engine_read_plan", c.c_int, [_POINTER] * 3),
    ("engine_export", _POINTER, [_POINTER, c.POINTER(Export)]),
    ("engine_specialise", c.c_int, [_POINTER, _POINTER, _INT]),
    ("engine_arrangement", _POINTER, [_POINTER]),
    ("refusal", c.c_char_p, [_POINTER]),
    ("driver_options", c.c_char_p, [_POINTER]),
    ("lq_create", _POINTER, [c.POINTER(Stages), c.POINTER(Method)]),
    ("lq_destroy", None, [_POINTER]),
    ("lq_solve", c.c_int, [_POINTER, c.POINTER(LqSystem)]),
    ("lu", c.c_int, [_POINTER, *[c.c_int32] * 5, c.c_double, *[_POINTER] * 3]),
):
    getattr(library, f"pfm_{_name}").restype = _result
    getattr(library, f"pfm_{_name}").argtypes = _arguments

LANES: int = library.pfm_lanes()
OPERATIONS = {name: i for i, name in enumerate(library.pfm_operations().decode().split())}


@functools.cache
def lend_blas() -> None:
    """Points the sparse solver at SciPy's BLAS and LAPACK.

    Importing them takes longer than most first answers, so a wheel's own library is only named.
    """
    spec = importlib.util.find_spec("scipy")
    folder = Path((spec and spec.origin) or "").parent.parent / "scipy.libs"
    shipped = list(folder.glob("libscipy_openblas-*.so"))
    if len(shipped) == 1 and not library.pfm_use_blas_from(os.fsencode(shipped[0])):
        return
    from scipy.linalg import cython_blas, cython_lapack

    name_of = c.PYFUNCTYPE(c.c_char_p, c.py_object)(("PyCapsule_GetName", c.pythonapi))
    open_capsule = c.PYFUNCTYPE(_POINTER, c.py_object, c.c_char_p)(
        ("PyCapsule_GetPointer", c.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    for i, name in enumerate(library.pfm_blas_names().decode().split()):
        library.pfm_use_blas(i, open_capsule(capsules[name], name_of(capsules[name])))


def native_error() -> Exception:
    message = library.pfm_last_error().decode(errors="replace")
    return MemoryError(message) if message == "out of memory" else RuntimeError(message)


_first_byte: Any = c.c_char.from_buffer


def address(array: NDArray[Any]) -> int:
    try:
        return c.addressof(_first_byte(array))  # several times quicker
    except (TypeError, ValueError):  # it is empty, or read-only
        return int(array.__array_interface__["data"][0])


class Borrowed:
    """Keeps converted arrays alive while native code reads them."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def ints(self, values: Any) -> Array:
        return self._lend(np.ascontiguousarray(values, np.int32))

    def reals(self, values: Any) -> Array:
        return self._lend(np.ascontiguousarray(values, np.float64))

    def _lend(self, array: NDArray[Any]) -> Array:
        self._arrays.append(array)
        return Array(address(array), array.size)


@functools.cache
def load_functions(path: Path, names: tuple[str, ...]) -> tuple[int, ...]:
    """Addresses in a shared library, which then stays loaded."""
    loaded = c.CDLL(str(path))
    return tuple(c.cast(loaded[name], c.c_void_p).value or 0 for name in names)
