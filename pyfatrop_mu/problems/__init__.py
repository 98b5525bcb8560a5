"""The built-in problems."""

from pyfatrop_mu.problems._benchmarks import pendulum, quadrotor, radau_chain
from pyfatrop_mu.problems._gait import gait, save_gait_animation, save_gait_strip

__all__ = ["gait", "pendulum", "quadrotor", "radau_chain", "save_gait_animation", "save_gait_strip"]
