"""Input functions, kinetic models, and one fitter for regional curves and for images."""

from petrecon.kinetics.blood import blood_from_frames, population_input
from petrecon.kinetics.feng import feng_blood
from petrecon.kinetics.fitting import MODELS, fit
from petrecon.kinetics.image_input import image_derived_input
from petrecon.kinetics.inputs import InputFunction, input_function
from petrecon.kinetics.regions import tacs
from petrecon.kinetics.result import Fit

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
