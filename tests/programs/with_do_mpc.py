"""An ordinary do-mpc program that knows nothing of this package. Prints its results as JSON."""

import json

import casadi as ca
import do_mpc
import numpy as np

QUIET = {"print_time": 0, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-10}
START, STEP, OUTFLOW = np.array([0.3, 0.2]), 0.5, 0.45


def tanks(kind):
    model = do_mpc.model.Model("continuous", kind)
    level = model.set_variable("_x", "level", (2, 1))
    pump, outflow = model.set_variable("_u", "pump"), model.set_variable("_p", "outflow")
    flows = outflow * ca.sqrt(level + 0.01)
    model.set_rhs("level", ca.vertcat(pump - flows[0], flows[0] - flows[1]))
    model.set_meas("lower", level[1])
    model.set_meas("pumped", pump, meas_noise=False)
    model.setup()
    return model


def controller(model, branchings):
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=10, t_step=STEP, n_robust=branchings, nlpsol_opts=QUIET)
    error = (model.x["level"][1] - 1) ** 2
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(pump=0.1)
    mpc.bounds["lower", "_u", "pump"], mpc.bounds["upper", "_u", "pump"] = 0, 0.9
    mpc.bounds["lower", "_x", "level"] = 0.05
    mpc.set_nl_cons("spill", model.x["level"][0], 1.3, soft_constraint=True, penalty_term_cons=50)
    mpc.set_uncertainty_values(outflow=np.array([OUTFLOW, 0.4, 0.55]))
    mpc.setup()
    mpc.x0 = START
    mpc.set_initial_guess()
    return mpc


def estimator(model):
    mhe = do_mpc.estimator.MHE(model, ["outflow"])
    mhe.set_param(n_horizon=6, t_step=STEP, meas_from_data=True, nlpsol_opts=QUIET)
    mhe.set_default_objective(np.eye(2), 1e3 * np.eye(1), np.eye(1))
    mhe.bounds["lower", "_x", "level"] = 0.05
    mhe.bounds["lower", "_p_est", "outflow"] = 0.1
    mhe.setup()
    mhe.x0, mhe.p_est0 = START + 0.05, 0.5
    mhe.set_initial_guess()
    return mhe


def closed_loop(kind="SX", branchings=0, estimates=False):
    model = tanks(kind)
    mpc, mhe = controller(model, branchings), estimator(model) if estimates else None
    plant = do_mpc.simulator.Simulator(model)
    plant.set_param(t_step=STEP)
    truth = plant.get_p_template()
    truth["outflow"] = OUTFLOW
    plant.set_p_fun(lambda _: truth)
    plant.setup()
    plant.x0 = state = START
    for _ in range(12):
        measured = plant.make_step(mpc.make_step(state))
        state = mhe.make_step(measured) if mhe else plant.x0.cat.full()
    assert mpc.data["success"].all()
    parts = [mpc.data["_u"], plant.data["_x"], *([mhe.data["_p"]] if mhe else [])]
    return np.hstack(parts).tolist(), "kkt" in mpc.S.stats()


loops = {
    "nominal": closed_loop(),
    "in MX": closed_loop("MX"),
    "robust": closed_loop(branchings=2),
    "estimated": closed_loop(estimates=True),
}
results = {name: data for name, (data, _) in loops.items()}
print(json.dumps(results | {"is ours": all(is_ours for _, is_ours in loops.values())}))
