from .blood import blood_from_frames, population_input
from .feng import feng_blood
from .fitting import MODELS, fit
from .image_input import image_derived_input
from .inputs import InputFunction, input_function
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
    "population_input",
    "tacs",
]
