from .curves import CurvesJob
from .fitting import FitJob
from .reconstructing import ReconstructionJob
from .result import JobResult
from .study import StudyJob

__all__ = ["CurvesJob", "FitJob", "JobResult", "ReconstructionJob", "StudyJob"]
