from .fitter.fitting import MODELS, fit
from .inputs.blood import blood_from_frames, population_input
from .inputs.feng import feng_blood
from .inputs.function import InputFunction, input_function
from .occupancy import fall_in_binding, lassen_plot
from .regions.artery import image_derived_input
from .regions.curves import tacs
from .regions.merging import merged_curves
from .regions.partial_volume import partial_volume_corrected
from .result import Fit

__all__ = [
    "fall_in_binding",
    "lassen_plot",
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
