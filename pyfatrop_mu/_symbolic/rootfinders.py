"""CasADi's rootfinders, as Newton's method with their tolerances."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._symbolic.reading import MOST_UNKNOWNS, NotNativeError, Reading, settings_of
from pyfatrop_mu._symbolic.wiring import Wiring, input_sizes, output_sizes, split

_TOLERANCE, _MOST_ITERATIONS = 1e-12, 1000  # the defaults of CasADi's own method


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    kind = function.class_name()
    stored, oracle, builder = settings_of(function), function.oracle(), reader.builder
    unknown, residual = (stored.integers(f"Rootfinder::{name}")[-1] for name in ("iin", "iout"))
    if stored.integer_vectors("Rootfinder::u_c")[-1].any():
        raise NotNativeError("it has constraints")
    if (size := oracle.nnz_in(unknown)) > MOST_UNKNOWNS:
        raise NotNativeError(f"it has more than {MOST_UNKNOWNS} unknowns")
    equations, sizes = reader.callee_of(oracle), input_sizes(oracle)
    first = sum(sizes[:unknown])

    wiring = Wiring(builder, sum(sizes))
    z, before, after = split(wiring.inputs, [size, first, sum(sizes) - size - first])
    residuals = split(wiring.call(equations, before, z, after), output_sizes(oracle))[residual]
    settings = _TOLERANCE, _TOLERANCE, _MOST_ITERATIONS, True
    if kind != "KinsolInterface":
        settings = (
            stored.reals("Newton::abstol")[-1],
            stored.reals("Newton::abstolStep")[-1],
            min(stored.integers("Newton::max_iter")[-1], np.iinfo(np.int32).max),
            kind == "Newton" and stored.flags("Newton::line_search")[-1],
        )
    root = builder.define("root", wiring.finish(residuals).number, *settings, outputs=size)

    wiring = Wiring(builder, sum(sizes))
    before, guess, after = split(wiring.inputs, [first, size, sum(sizes) - size - first])
    z = wiring.call(root, guess, before, after)
    outputs = split(wiring.call(equations, before, z, after), output_sizes(oracle))
    outputs[residual] = z
    return wiring.finish(*outputs), "Newton's method, natively"
