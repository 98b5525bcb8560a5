"""What a call through the plugin costs beyond the solve, and what an adjoint costs beside it."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._symbolic.assemble import as_casadi

QUIET = {"print_time": False}
Case = tuple[dict[str, Any], dict[str, Any]]


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def cart_pole(steps: int = 40, extra: str = "") -> Case:
    """The start is a parameter. So is a reference for each step, or a network in the dynamics."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    net = ca.SX.sym("net", 16 * 21 if extra == "network" else 0)
    push = u
    if extra == "network":
        hidden = ca.tanh(ca.reshape(net[:64], 16, 4) @ x)
        push = u + ca.dot(net[320:], ca.tanh(ca.reshape(net[64:320], 16, 16) @ hidden))

    def rate(y: ca.SX) -> ca.SX:
        sine, cosine = ca.sin(y[1]), ca.cos(y[1])
        cart = (push + 0.1 * sine * (9.81 * cosine - 0.8 * y[3] ** 2)) / (1 + 0.1 * sine**2)
        return ca.vertcat(y[2:], cart, (9.81 * sine + cart * cosine) / 0.8)

    h, k1 = 0.05, rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    step = ca.Function("step", [x, u, net], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))])
    X, U = ca.MX.sym("X", 4, steps + 1), ca.MX.sym("U", 1, steps)
    start, weights = ca.MX.sym("start", 4), ca.MX.sym("weights", net.numel())
    goal = ca.MX.sym("goal", 4, steps + 1) if extra == "reference" else ca.MX(4, steps + 1)
    p = ca.veccat(start, weights, *([goal] if extra == "reference" else []))
    gaps = ca.veccat(X[:, 0] - start, X[:, 1:] - step.map(steps)(X[:, :-1], U, weights))
    nlp = {"x": ca.veccat(U, X), "p": p, "f": ca.sumsqr(X - goal) + 0.01 * ca.sumsqr(U), "g": gaps}
    limit = np.r_[np.full(steps, 6.0), np.full(X.numel(), np.inf)]
    values = np.r_[0, 0.35, 0, 0, 0.1 * np.random.default_rng(0).normal(size=p.numel() - 4)]
    return nlp, {"p": values, "lbx": -limit, "ubx": limit, "lbg": 0, "ubg": 0}


def call_overhead(nlp: dict[str, Any], arguments: dict[str, Any]) -> list[str]:
    """Against a Function with a solver's inputs and outputs, which does less than any solver."""
    ours = ca.nlpsol("ours", "fatrop_mu", nlp, QUIET)
    bare = ca.Function(
        "bare",
        ours.sx_in(),
        [ca.SX.zeros(ours.sparsity_out(i)) for i in range(6)],
        ours.name_in(),
        ours.name_out(),
    )
    given = {name: ca.DM(value) for name, value in arguments.items()}
    empty, beyond = [], []
    for _ in range(400):
        bare(**given)
        empty.append(seconds(lambda: bare(**given)))
        ours(**given)
        whole, stats = seconds(lambda: ours(**given)), ours.stats()
        beyond.append(whole - stats["fatrop"]["time_total"])
    empty_time, our_time = 1e6 * np.median(empty), 1e6 * np.median(beyond)
    return [f"{empty_time:.0f}", f"{our_time:.0f}", f"{our_time - empty_time:.0f}"]


def adjoint_share(nlp: dict[str, Any], arguments: dict[str, Any]) -> list[object]:
    solver, weights = pf.nlpsol("s", nlp), np.ones(nlp["x"].numel())
    plugin, p = ca.nlpsol("ours", "fatrop_mu", nlp, QUIET), ca.MX.sym("p", nlp["p"].numel())
    loss = ca.sum1(plugin(**arguments | {"p": p})["x"])
    plain, both = (ca.Function("f", [p], own) for own in ([loss], [loss, ca.gradient(loss, p)]))
    values, times = ca.DM(arguments["p"]), []
    for _ in range(200):
        solver(**arguments)
        adjoint = seconds(lambda: solver.sensitivity().adjoint(x=weights)["p"])
        native = solver.result().timings["total"].seconds
        times.append(
            [native, adjoint, seconds(lambda: plain(values)), seconds(lambda: both(values))]
        )
    native, adjoint, alone, together = np.median(times, axis=0)
    shares = (f"{own:.2f}" for own in (adjoint / native, (together - alone) / native))
    return [p.numel(), solver.result().iterations, f"{1e3 * native:.2f}", *shares]


def main() -> None:
    pf.register_plugin()
    cases = {
        "cart-pole": cart_pole(),
        "with references": cart_pole(extra="reference"),
        "the same, 400 steps": cart_pole(400, "reference"),
        "with a network": cart_pole(extra="network"),
    }
    rows: list[list[object]] = [
        ["a call (µs)", "an empty Function", "ours, beyond the solve", "difference"]
    ]
    for name, case in (
        ("cart-pole", cases["cart-pole"]),
        ("quadrotor", as_casadi(problems.quadrotor())),
    ):
        rows.append([name, *call_overhead(*case)])
    print(format_table(rows), end="\n\n")
    rows = [
        [
            "an adjoint, as a share",
            "parameters",
            "iterations",
            "solve (ms)",
            "from Python",
            "in CasADi",
        ]
    ]
    print(format_table(rows + [[name, *adjoint_share(*case)] for name, case in cases.items()]))


if __name__ == "__main__":
    main()
