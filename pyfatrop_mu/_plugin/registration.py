"""Makes the solver known to CasADi."""

from __future__ import annotations

import atexit
import ctypes as c
import functools
from collections.abc import Iterable
from typing import Any

from pyfatrop_mu._binding.library import library
from pyfatrop_mu._casadi import plugin
from pyfatrop_mu._casadi.symbols import share_gil
from pyfatrop_mu._plugin import host
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.option_table import BY_ANY_NAME
from pyfatrop_mu._solver.options import ALL_NAMES, GROUPS

REPLACEABLE = ("ipopt", "fatrop")
# In the order of Library in native/addons/plugin/host.hpp.
_LIBRARY = (
    "engine_sibling",
    "engine_solve",
    "engine_differentiate",
    "destroy",
    "last_error",
    "may_call_python",
)
# CasADi checks each option's name and type. These are of its Ipopt and Fatrop plugins.
_TYPES = [
    ("OT_STRING", "structure_detection convexify_strategy inactive_lam_strategy"),
    ("OT_BOOL", "debug pass_nonlinear_variables clip_inactive_lam"),
    ("OT_DOUBLE", "convexify_margin inactive_lam_value"),
    ("OT_INT", "N max_iter_eig"),
    ("OT_INTVECTOR", "nx nu ng"),
    ("OT_BOOLVECTOR", "nonlinear_variables"),
    ("OT_FUNCTION", "grad_f jac_g hess_lag"),
    ("OT_DICT", " ".join(GROUPS)),
    ("OT_DICT", "var_string_md var_integer_md var_numeric_md"),
    ("OT_DICT", "con_string_md con_integer_md con_numeric_md"),
]


def register_plugin(replace: Iterable[str] | None = None) -> None:
    """Adds the solver "fatrop_mu" to `casadi.nlpsol` and `Opti.solver`, in this process.

    Args:
        replace: which of "ipopt" and "fatrop" shall mean this solver too, from now on. The others
            get their usual meaning back. By default nothing changes about them.

    Raises:
        RuntimeError: if there is no plugin for this CasADi and none can be built without a
            download. It says what to run.
    """
    names = [replace] if isinstance(replace, str) else list(replace or ())
    if unknown := [name for name in names if name not in REPLACEABLE]:
        raise ValueError(f"replace must list some of 'ipopt' and 'fatrop', got {unknown[0]!r}")
    with SET_UP_LOCK:
        _register()
        if replace is not None:
            plugin.call("replace", *(name in names for name in REPLACEABLE))


@functools.cache
def _register() -> Any:
    """Returns what must stay alive."""
    plugin.load()
    share_gil()
    types = dict.fromkeys(ALL_NAMES, "OT_DOUBLE")
    types |= {name: option.kind.casadi_type for name, option in BY_ANY_NAME.items()}
    types |= {name: kind for kind, names in _TYPES for name in names.split()}
    addresses = (c.cast(getattr(library, f"pfm_{name}"), c.c_void_p) for name in _LIBRARY)
    functions, answerer = (c.c_void_p * len(_LIBRARY))(*addresses), plugin.Answerer(host.answer)
    plugin.call("register", functions, answerer, plugin.encode(types))
    atexit.register(plugin.call, "disconnect")
    return answerer
