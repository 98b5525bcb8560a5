"""casadi.integrator. A fixed-step one keeps its steps; CVODES and IDAS become our Radau method."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._casadi.solvers import ErrorControl, read_integrator
from pyfatrop_mu._symbolic.reading import MOST_UNKNOWNS, Reading
from pyfatrop_mu._symbolic.wiring import Wiring, input_sizes, output_sizes, split

_RADAU_STAGES = 3
_MOST_STEPS = 100_000  # in one interval; the derivatives keep each step's start
_TIGHTEST = 1e-14  # relative tolerance

# From an interval's number, start, length, x, z and (p, u), to x, z and q at its end.
Advance = Callable[[int, float, float, Ints, Ints, Ints], list[Ints]]


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    (times, steps), dae = read_integrator(function), function.oracle()
    if not all(dae.sparsity_out(i).is_dense() for i in range(dae.n_out())):
        raise NotNativeError("its equations are a sparse vector")
    wiring = Wiring(reader.builder, function.nnz_in())
    x, z, p, u = split(wiring.inputs, input_sizes(function))[:4]
    if isinstance(steps, ErrorControl):
        advance = _controlled_steps(reader, dae, steps, wiring)
        how = "Radau IIA with error control, natively"
    else:
        advance, how = _fixed_steps(reader, function, steps, wiring), "its own steps, natively"

    q, ends = wiring.numbers(np.zeros(dae.nnz_out("quad"))), []
    for k, control in enumerate(u.reshape(len(times) - 1, -1)):
        x, z, more = advance(k, times[k], times[k + 1] - times[k], x, z, np.r_[p, control])
        q = wiring.apply("add", q, more)
        ends.append((x, z, q))
    return wiring.finish(*(np.concatenate(own) for own in zip(*ends, strict=True))), how


def _fixed_steps(
    reader: Reading, function: ca.Function, counts: list[int], wiring: Wiring
) -> Advance:
    """A step takes (t, h, x, v, p, u) to (x, v, q), where v are the stages."""
    step = function.get_function("step")
    callee, sizes = reader.callee_of(step), output_sizes(step)
    has_time = step.nnz_in(0)
    if function.class_name() == "RungeKutta":  # it does not read v, and nothing needs its own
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
    reader: Reading, dae: ca.Function, control: ErrorControl, wiring: Wiring
) -> Advance:
    sizes = output_sizes(dae)[:3]
    if _RADAU_STAGES * (sizes[0] + sizes[1]) > MOST_UNKNOWNS:
        raise NotNativeError(f"it has more than {MOST_UNKNOWNS // _RADAU_STAGES} states")
    equations = reader.callee_of(dae)
    if not dae.nnz_in("t"):
        timed = Wiring(reader.builder, 1 + dae.nnz_in())
        equations = timed.finish(timed.call(equations, timed.inputs[1:]))
    most_steps = control.max_num_steps
    flow = native.Flow(
        equations.number, *sizes[:2], most_steps if 0 < most_steps < _MOST_STEPS else _MOST_STEPS
    )
    flow.absolute_tolerance = max(control.abstol, np.finfo(float).tiny)
    flow.relative_tolerance = max(control.reltol, _TIGHTEST)
    flow.first_step, flow.longest_step = abs(control.step0), control.max_step_size
    callee = reader.builder.define("flow", flow, outputs=sum(sizes))
    reader.allow_error(max(control.abstol, control.reltol))
    reader.fallible_calls += 1

    def advance(_: int, start: float, length: float, x: Ints, z: Ints, given: Ints) -> list[Ints]:
        return split(wiring.call(callee, wiring.numbers([start, length]), x, z, given), sizes)

    return advance
