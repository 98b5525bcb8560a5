"""An ordinary rockit program that knows nothing of this package. Prints its results as JSON."""

import json

import casadi as ca
import numpy as np
import rockit

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


def crane():
    """Sampling, a callback, and a function of the parameters."""
    ocp = rockit.Ocp(T=4)
    position, speed, angle, rate = (ocp.state() for _ in range(4))
    force, goal = ocp.control(), ocp.parameter()
    for state, slope in (
        (position, speed),
        (speed, force),
        (angle, rate),
        (rate, -9.81 * ca.sin(angle) - force * ca.cos(angle)),
    ):
        ocp.set_der(state, slope)
        ocp.subject_to(ocp.at_t0(state) == 0)
    ocp.subject_to(ocp.at_tf(ca.vertcat(position - goal, speed, angle, rate)) == 0)
    ocp.subject_to(force**2 <= 0.55)
    ocp.add_objective(ocp.integral(force**2 + 10 * angle**2))
    ocp.set_value(goal, 2)
    ocp.method(rockit.MultipleShooting(N=25, M=2, intg="rk"))
    ocp.solver("ipopt", QUIET)
    seen = []
    ocp.callback(lambda _, iterate: seen.append(iterate.sample(position, grid="control")[1]))
    solution = ocp.solve()
    plan = ocp.to_function("plan", [goal], [ocp.sample(force, grid="control")[1]])
    return {
        "angle": solution.sample(angle, grid="integrator", refine=3)[1],
        "between": solution.sampler(position)(1.234),
        "last seen": seen[-1],
        "plan": plan(1.5).full(),
        "status": solution.stats["return_status"],
        "is ours": "kkt" in solution.stats,
    }


def two_burns():
    """Two stages with free lengths, and a drop of mass between them."""
    ocp, stages = rockit.Ocp(), []
    for thrust, start in ((25, 0), (14, rockit.FreeTime(1))):
        stage = ocp.stage(t0=start, T=rockit.FreeTime(1))
        state, throttle = stage.state(3), stage.control()
        _, speed, mass = ca.vertsplit(state)
        push = thrust * throttle / mass - 9.81 - 0.01 * speed**2
        stage.set_der(state, ca.vertcat(speed, push, -0.2 * throttle))
        stage.subject_to(0 <= (throttle <= 1))  # noqa: SIM300
        stage.subject_to(stage.T >= 0.2)
        stage.set_initial(state, ca.vertcat(5, 5, 1))
        stage.method(rockit.DirectCollocation(N=10))
        ocp.add_objective(stage.integral(throttle**2, grid="control"))
        stages.append((stage, state))
    (first, a), (second, b) = stages
    ocp.subject_to(first.at_t0(a) == ca.vertcat(0, 0, 1.5))
    ocp.subject_to(first.at_tf(a)[2] == 1.3)
    ocp.subject_to(second.at_t0(b) == first.at_tf(a) - ca.vertcat(0, 0, 0.4))
    ocp.subject_to(second.t0 == first.tf)
    ocp.subject_to(second.at_tf(b)[0] == 30)
    ocp.add_objective(second.tf)
    ocp.solver("ipopt", QUIET)
    solution = ocp.solve()
    times, states = solution(second).sample(b, grid="control")
    return {"times": times, "states": states}


print(json.dumps(crane() | two_burns(), default=lambda array: np.asarray(array).tolist()))
