"""Swings a two-link arm up, with Pinocchio's dynamics in CasADi."""

import json

import casadi as ca
import numpy as np
import pinocchio as pin
import pinocchio.casadi as cpin

arm, joint = pin.Model(), 0
for name, height in (("shoulder", 0.0), ("elbow", -0.5)):
    joint = arm.addJoint(
        joint, pin.JointModelRY(), pin.SE3(np.eye(3), np.array([0, 0, height])), name
    )
    link = pin.Inertia(1.0, np.array([0, 0, -0.25]), 0.02 * np.eye(3))
    arm.appendBodyToJoint(joint, link, pin.SE3.Identity())
symbolic = cpin.Model(arm)
q, v, torque = (ca.SX.sym(name, 2) for name in ("q", "v", "torque"))
speed = v + 0.04 * cpin.aba(symbolic, symbolic.createData(), q, v, torque)
step = ca.Function("step", [ca.vertcat(q, v), torque], [ca.vertcat(q + 0.04 * speed, speed)])

opti = ca.Opti()
x, u = opti.variable(4, 31), opti.variable(2, 30)
opti.subject_to([x[:, 0] == 0, x[:, -1] == [1, 0.5, 0, 0], opti.bounded(-10, ca.vec(u), 10)])
opti.subject_to([x[:, k + 1] == step(x[:, k], u[:, k]) for k in range(30)])
opti.minimize(ca.sumsqr(u))
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
solution = opti.solve()
print(json.dumps({"is ours": "kkt" in solution.stats(), "u": solution.value(u).tolist()}))
