"""What can be chosen for acados on an MPC problem, and the choices that won its searches."""

from __future__ import annotations

from dataclasses import dataclass, fields


@dataclass(frozen=True, repr=False)
class Setting:
    problem: str
    real_time: bool = False  # SQP_RTI in place of SQP
    dynamics: str = "ERK"  # its integrator with one RK4 step, or that step as DISCRETE dynamics
    cost: str = "least squares"  # or "external": generated code, with the Gauss-Newton Hessian
    hessian: str = "GAUSS_NEWTON"  # or the exact one's regularisation, such as "MIRROR"
    damping: float = 0.0
    line_search: str = "none"  # "merit", or "merit, corrected" with a second-order correction
    step_length: float = 1.0
    qp: str = "PARTIAL_CONDENSING_HPIPM"
    block: int = 1  # stages that partial condensing makes into one
    mode: str = "BALANCE"
    square_root: bool = True  # the form of HPIPM's Riccati recursions
    qp_warm_start: int = 0  # 1 is primal, and 2 dual too
    qp_mu0: float = 1.0
    qp_tolerance: float = 1e-9
    qp_iterations: int = 100
    shift: bool = False

    def __repr__(self) -> str:
        """As it would be written below."""
        values = {field: getattr(self, field.name) for field in fields(self)[1:]}
        changed = [f"{key.name}={own!r}" for key, own in values.items() if own != key.default]
        return f"Setting({', '.join([repr(self.problem), *changed])})"


# From `python -m benchmarks.mpc --search`.
_WINNERS = (
    Setting(
        "cart_pole",
        dynamics="DISCRETE",
        cost="external",
        qp="FULL_CONDENSING_HPIPM",
        mode="SPEED_ABS",
        qp_warm_start=2,
        qp_mu0=0.01,
    ),
    Setting(
        "drone",
        dynamics="DISCRETE",
        cost="external",
        hessian="CONVEXIFY",
        block=10,
        mode="SPEED",
        qp_warm_start=2,
        qp_mu0=0.1,
        qp_iterations=5,
    ),
    Setting(
        "race_car",
        dynamics="DISCRETE",
        cost="external",
        hessian="NO_REGULARIZE",
        block=15,
        mode="SPEED",
        square_root=False,
        qp_warm_start=2,
        qp_mu0=10.0,
        qp_iterations=3,
    ),
    Setting(
        "manipulator",
        dynamics="DISCRETE",
        cost="external",
        block=6,
        mode="SPEED",
        qp_warm_start=2,
        qp_mu0=0.1,
        qp_iterations=3,
    ),
    Setting(
        "mass_chain",
        dynamics="DISCRETE",
        cost="external",
        hessian="NO_REGULARIZE",
        qp="FULL_CONDENSING_HPIPM",
        mode="SPEED",
        square_root=False,
        qp_warm_start=2,
        qp_mu0=10.0,
        qp_tolerance=1e-08,
        qp_iterations=5,
    ),
    Setting(
        "cart_pole",
        real_time=True,
        dynamics="DISCRETE",
        cost="external",
        qp="FULL_CONDENSING_HPIPM",
        mode="SPEED_ABS",
        qp_mu0=0.01,
        qp_tolerance=0.0001,
        qp_iterations=10,
        shift=True,
    ),
    Setting(
        "drone",
        real_time=True,
        dynamics="DISCRETE",
        cost="external",
        block=5,
        mode="SPEED_ABS",
        square_root=False,
        qp_mu0=0.01,
        qp_tolerance=0.0001,
    ),
    Setting(
        "race_car",
        real_time=True,
        dynamics="DISCRETE",
        cost="external",
        damping=0.1,
        mode="SPEED_ABS",
        qp_tolerance=0.1,
        shift=True,
    ),
    Setting(
        "manipulator",
        real_time=True,
        dynamics="DISCRETE",
        cost="external",
        damping=0.01,
        block=5,
        mode="SPEED_ABS",
        square_root=False,
        qp_warm_start=1,
        qp_mu0=0.01,
        qp_tolerance=0.0001,
        qp_iterations=10,
        shift=True,
    ),
    Setting(
        "mass_chain",
        real_time=True,
        dynamics="DISCRETE",
        cost="external",
        damping=1.0,
        qp="FULL_CONDENSING_HPIPM",
        mode="SPEED",
        qp_mu0=0.01,
        qp_tolerance=0.0001,
        shift=True,
    ),
)
BEST = {(setting.problem, setting.real_time): setting for setting in _WINNERS}
