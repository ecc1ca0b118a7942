from . import corrections as corrections
from . import data as data
from . import errors as errors
from . import geometry as geometry
from . import io as io
from . import jobs as jobs
from . import kinetics as kinetics
from . import projection as projection
from . import proximal as proximal
from . import reconstruction as reconstruction
from . import report as report
from . import simulation as simulation
from .data import DynamicImage as DynamicImage
from .data import Scan as Scan
from .errors import InputError as InputError
from .geometry import Frames as Frames
from .io import import_scan as import_scan
from .io import load as load
from .io import save as save
from .kinetics import fit as fit
from .kinetics import tacs as tacs
from .projection import project as project
from .reconstruction import reconstruct as reconstruct
from .report import write_report as write_report
from .simulation import compare as compare
from .simulation import simulate as simulate

__version__: str
