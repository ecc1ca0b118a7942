from .comparison import Comparison, compare
from .phantom import Phantom, load_phantom
from .scores import frame_mse, frame_ssim
from .simulator import simulate

__all__ = ["Comparison", "Phantom", "compare", "frame_mse", "frame_ssim", "load_phantom", "simulate"]
