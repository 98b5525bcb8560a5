"""Periodic walking of a planar musculoskeletal model; docs/gait.md describes it."""

from pyfatrop_mu.problems._gait.drawing import save_gait_animation, save_gait_strip
from pyfatrop_mu.problems._gait.problem import gait

__all__ = ["gait", "save_gait_animation", "save_gait_strip"]
