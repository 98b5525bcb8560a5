"""The built-in problems."""

from pyfatrop_mu.problems._benchmarks import pendulum, quadrotor, radau_chain
from pyfatrop_mu.problems._gait import gait, save_gait_animation, save_gait_strip
from pyfatrop_mu.problems._mpc import cart_pole, drone, manipulator, mass_chain, race_car

__all__ = [
    "cart_pole",
    "drone",
    "gait",
    "manipulator",
    "mass_chain",
    "pendulum",
    "quadrotor",
    "race_car",
    "radau_chain",
    "save_gait_animation",
    "save_gait_strip",
]
