"""Phantoms with known truth, scans made from them, and scores against that truth."""

from petrecon.simulation.comparison import Comparison, compare
from petrecon.simulation.phantom import Phantom, load_phantom
from petrecon.simulation.scores import frame_mse, frame_ssim
from petrecon.simulation.simulator import simulate

__all__ = ["Comparison", "Phantom", "compare", "frame_mse", "frame_ssim", "load_phantom", "simulate"]
