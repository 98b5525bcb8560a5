"""Tries a plugin that was just built. It runs as a process of its own, which may crash."""

from __future__ import annotations

import sys
from pathlib import Path

import casadi as ca
import numpy as np

from pyfatrop_mu._casadi import plugin
from pyfatrop_mu._plugin.registration import register_plugin


def main(path: Path) -> None:
    plugin.load(path)
    register_plugin()
    opti = ca.Opti()
    x, goal = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(x - goal))
    opti.subject_to(x[0] <= 1)
    opti.set_value(goal, 3)
    opti.solver("fatrop_mu", {"print_time": False})
    solution = opti.solve()
    law = ca.Function.deserialize(opti.to_function("law", [goal], [x]).serialize())
    found = [*solution.value(x), solution.value(opti.lam_g), *law.jacobian()(2, 0).elements()]
    if not (solution.stats()["success"] and np.allclose(found, [1, 3, 4, 0, 1], atol=1e-5)):
        sys.exit(f"expected the solution 1, 3, its multiplier 4 and its slopes 0, 1; got {found}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
