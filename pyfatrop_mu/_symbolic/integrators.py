"""casadi.integrator. A fixed-step one keeps its steps; CVODES and IDAS become our Radau method."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._symbolic.reading import MOST_UNKNOWNS, NotNativeError, Reading, settings_of
from pyfatrop_mu._symbolic.serialised import Serialised
from pyfatrop_mu._symbolic.wiring import Wiring, input_sizes, output_sizes, split

_RADAU_STAGES = 3
_MOST_STEPS = 100_000  # in one interval; the derivatives keep each step's start
_TIGHTEST = 1e-14  # relative tolerance

# From an interval's number, start, length, x, z and (p, u), to x, z and q at its end.
Advance = Callable[[int, float, float, Ints, Ints, Ints], list[Ints]]


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    kind, stored, dae = function.class_name(), settings_of(function), function.oracle()
    if any(stored.integers(f"Integrator::{name}")[-1:] > [0] for name in ("nfwd", "nadj", "ne")):
        raise NotNativeError("it has events or sensitivity equations")
    if not all(dae.sparsity_out(i).is_dense() for i in range(dae.n_out())):
        raise NotNativeError("its equations are a sparse vector")
    wiring = Wiring(reader.builder, function.nnz_in())
    x, z, p, u = split(wiring.inputs, input_sizes(function))[:4]
    if kind in ("RungeKutta", "Collocation"):
        advance, how = _fixed_steps(reader, function, stored, wiring), "its own steps, natively"
    else:
        advance, how = (
            _controlled_steps(reader, dae, stored, wiring),
            "Radau IIA with error control, natively",
        )

    times = np.r_[stored.reals("Integrator::t0")[-1], stored.real_vectors("Integrator::tout")[-1]]
    q, ends = wiring.numbers(np.zeros(dae.nnz_out("quad"))), []
    for k, control in enumerate(u.reshape(len(times) - 1, -1)):
        x, z, more = advance(k, times[k], times[k + 1] - times[k], x, z, np.r_[p, control])
        q = wiring.apply("add", q, more)
        ends.append((x, z, q))
    return wiring.finish(*(np.concatenate(own) for own in zip(*ends, strict=True))), how


def _fixed_steps(
    reader: Reading, function: ca.Function, stored: Serialised, wiring: Wiring
) -> Advance:
    """A step takes (t, h, x, v, p, u) to (x, v, q), where v are the stages."""
    step = function.get_function("step")
    counts = np.diff(stored.integer_vectors("FixedStepIntegrator::disc")[-1]).tolist()
    callee, sizes = reader.callee_of(step), output_sizes(step)
    has_time = step.nnz_in(0)
    if (
        function.class_name() == "RungeKutta"
    ):  # it does not read v, and nothing needs the v that it gives
        inner = Wiring(reader.builder, step.nnz_in() - step.nnz_in(3))
        before, after = np.split(inner.inputs, [sum(input_sizes(step)[:3])])
        x, _, q = split(
            inner.call(callee, before, inner.numbers(np.zeros(step.nnz_in(3))), after), sizes
        )
        callee, sizes[1] = inner.finish(x, q), 0
    stages: list[Ints] = []

    def advance(k: int, start: float, length: float, x: Ints, z: Ints, given: Ints) -> list[Ints]:
        v = stages.pop() if stages else np.resize(np.r_[x, z], sizes[1])
        q, size = wiring.numbers(np.zeros(sizes[2])), length / max(counts[k], 1)
        for j in range(counts[k]):
            time = wiring.numbers([start + j * size] * has_time + [size])
            x, v, more = split(wiring.call(callee, time, x, v, given), sizes)
            q = wiring.apply("add", q, more) if len(q) else q
        stages.append(v)
        return [x, v[len(v) - len(z) :], q]

    return advance


def _controlled_steps(
    reader: Reading, dae: ca.Function, stored: Serialised, wiring: Wiring
) -> Advance:
    sizes = output_sizes(dae)[:3]
    if _RADAU_STAGES * (sizes[0] + sizes[1]) > MOST_UNKNOWNS:
        raise NotNativeError(f"it has more than {MOST_UNKNOWNS // _RADAU_STAGES} states")
    if any(own.any() for own in stored.integer_vectors("IdasInterface::y_c")[-1:]):
        raise NotNativeError("it has constraints")
    equations = reader.callee_of(dae)
    if not dae.nnz_in("t"):
        timed = Wiring(reader.builder, 1 + dae.nnz_in())
        equations = timed.finish(timed.call(equations, timed.inputs[1:]))
    absolute, relative, longest = (
        stored.reals(f"SundialsInterface::{name}")[-1]
        for name in ("abstol", "reltol", "max_step_size")
    )
    for own in stored.real_vectors("IdasInterface::abstolv")[-1:]:
        absolute = own.min() if len(own) else absolute
    most_steps = stored.integers("SundialsInterface::max_num_steps")[-1]
    flow = native.Flow(
        equations.number, *sizes[:2], most_steps if 0 < most_steps < _MOST_STEPS else _MOST_STEPS
    )
    flow.absolute_tolerance = max(absolute, np.finfo(float).tiny)
    flow.relative_tolerance, flow.longest_step = max(relative, _TIGHTEST), longest
    callee = reader.builder.define("flow", flow, outputs=sum(sizes))

    def advance(_: int, start: float, length: float, x: Ints, z: Ints, given: Ints) -> list[Ints]:
        return split(wiring.call(callee, wiring.numbers([start, length]), x, z, given), sizes)

    return advance
