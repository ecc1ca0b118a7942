from .blood import blood_from_frames, population_input
from .feng import feng_blood
from .fitting import MODELS, fit
from .image_input import image_derived_input
from .inputs import InputFunction, input_function
from .merging import merged_curves
from .partial_volume import partial_volume_corrected
from .regions import tacs
from .result import Fit

__all__ = [
    "MODELS",
    "Fit",
    "InputFunction",
    "blood_from_frames",
    "feng_blood",
    "fit",
    "image_derived_input",
    "input_function",
    "merged_curves",
    "partial_volume_corrected",
    "population_input",
    "tacs",
]
