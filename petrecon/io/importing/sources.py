"""Sinograms and events from a file of any kind."""

from petrecon._text import PathLike
from petrecon.data import Sinograms
from petrecon.errors import InputError, about, warn
from petrecon.geometry import Frames, ScannerModel, SinogramLayout
from petrecon.geometry.models import default_grid
from petrecon.io.detect import Kind, kind_of, wrong_kind
from petrecon.io.formats.arrays import read_array
from petrecon.io.formats.hdf5 import read_scan
from petrecon.io.formats.histogram import ListMode, histogram
from petrecon.io.formats.interfile import sinogram as interfile_sinogram
from petrecon.io.formats.interfile.header import Header, multi_members
from petrecon.io.formats.petsird.reader import PetsirdListMode
from petrecon.io.formats.raw_data import Acquisition, Study
from petrecon.io.formats.siemens import sinogram as siemens
from petrecon.io.formats.siemens.listmode import SiemensListMode

LIST_MODE = (Kind.SIEMENS_LIST_MODE, Kind.PETSIRD)


def open_list_mode(path: PathLike, model: ScannerModel | None = None) -> ListMode:
    with about(path):
        kind = kind_of(path)
        if kind not in LIST_MODE:
            raise wrong_kind(kind, "a Siemens list-mode header or a PETSIRD file")
        return PetsirdListMode(path) if kind is Kind.PETSIRD else SiemensListMode(Header(path), model)


def read_study(path: PathLike, model: ScannerModel | None = None) -> Study:
    """The geometry and facts of a file, which may be a header without its data."""
    with about(path):
        kind = kind_of(path)
        if kind is Kind.STIR_SINOGRAM:
            return interfile_sinogram.read_study(multi_members(Header(path))[0], model)
        if kind in (Kind.SIEMENS_SINOGRAM, Kind.SIEMENS_LIST_MODE):
            return siemens.read_study(Header(path), model)
        if kind is Kind.SCAN:
            scan = read_scan(path)
            return Study(
                layout=scan.layout, frames=scan.frames, nuclide=scan.nuclide, patient_position=scan.patient_position
            )
        if kind is Kind.PETSIRD:
            return PetsirdListMode(path).study
        raise wrong_kind(kind, "a sinogram header or a scan")


def read_acquisition(
    path: PathLike, model: ScannerModel | None, frames: Frames | None, binning: dict[str, int | None], tof: bool
) -> Acquisition:
    """`frames` and `binning` (span, max_ring_difference, mashing) sort list mode, and `binning` shapes plain arrays."""
    kind = kind_of(path)
    if kind in LIST_MODE:
        source = open_list_mode(path, model)
        layout = source.study.layout.rebinned(**binning)
        return histogram(source, layout if tof else layout.without_tof(), frames)
    if kind is Kind.ARRAY:
        if model is None:
            raise InputError("is a plain array without geometry; give --scanner")
        layout = model.layout.rebinned(**binning)
        sinograms, layout = read_array(path, [layout, layout.without_tof()] if tof else [layout.without_tof()])
        return Acquisition(study=Study(layout=layout), sinograms=sinograms)
    if kind not in (Kind.STIR_SINOGRAM, Kind.SIEMENS_SINOGRAM):
        raise wrong_kind(kind, "a scan, a sinogram, list mode or an array")
    if any(value is not None for value in binning.values()) or not tof:
        raise InputError("is a sinogram already; drop --span, --max-ring-difference, --mashing and --no-tof")
    return (interfile_sinogram if kind is Kind.STIR_SINOGRAM else siemens).read_sinograms(Header(path), model)


def read_matching(path: PathLike, layout: SinogramLayout) -> Sinograms:
    """Sinograms that go with a scan of this layout, with or without its TOF bins."""
    with about(path):
        if kind_of(path) is Kind.ARRAY:
            return read_array(path, [layout.without_tof(), layout])[0]
        other = read_acquisition(path, ScannerModel(layout, default_grid(layout)), None, {}, True)
        theirs = other.study.layout
        if theirs.segments != layout.segments or theirs.shape not in (layout.shape, layout.shape[-3:]):
            raise InputError(
                f"has {theirs.describe()}, but the data have {layout.describe()}; make it in the data's layout"
            )
        if abs(theirs.fov_radius_mm / layout.fov_radius_mm - 1) > 0.01:
            warn(f"{path} has bins of another size than the data; check that both are arc-corrected, or neither")
        return other.sinograms
