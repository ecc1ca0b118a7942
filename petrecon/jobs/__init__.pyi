from .curves import CurvesJob
from .denoising import DenoisingJob
from .fitting import FitJob
from .reconstructing import ReconstructionJob
from .result import JobResult
from .study import StudyJob

__all__ = ["CurvesJob", "DenoisingJob", "FitJob", "JobResult", "ReconstructionJob", "StudyJob"]
