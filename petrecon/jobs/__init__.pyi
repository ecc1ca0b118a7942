from .fitting import FitJob
from .reconstructing import ReconstructionJob
from .result import JobResult

__all__ = ["FitJob", "JobResult", "ReconstructionJob"]
