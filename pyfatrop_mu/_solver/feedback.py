"""The first stage's feedback gain, from the solution's response to its initial state."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.library import NO_MINIMUM
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.first_stage import require_first_stage


def feedback_gain(engine: Engine, differentiator: Differentiator) -> Reals:
    """du0/dx0 at the last solution."""
    run = engine.last_solution("the feedback gain needs")
    first = require_first_stage(engine, run.arrangement.stages, "the feedback gain needs")
    controls = first.controls
    if differentiator.exact is not engine:  # a Hessian that is learnt stays with its own engine
        differentiator.require_exact()
    seeds = np.zeros((len(controls), differentiator.outputs))
    seeds[np.arange(len(controls)), controls] = 1
    found = differentiator.apply(
        run, engine.options.mu_target, seeds, is_adjoint=True, uses_parameters=False
    )
    if found.flaw >= NO_MINIMUM:
        raise RuntimeError(f"there is no feedback gain: {differentiator.explain(*found[1:])}")
    lower = differentiator.parameters + first.holders
    gain = found.rows[:, lower] + found.rows[:, lower + differentiator.places]
    return np.asarray(gain * first.coefficients)
