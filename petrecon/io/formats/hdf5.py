"""Our own scan file: HDF5, compressed and versioned. docs/formats.md describes it."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from petrecon.data import Blood, Counts, DynamicImage, Motion, Nuclide, Scan, Truth, Volume
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.background import Background, Cells, CoarseTofBackground, Parts
from petrecon.data.deformation import Deformation, Fields
from petrecon.data.events import TICKS, EventTimes
from petrecon.data.image import BQ_PER_ML
from petrecon.data.sinograms import SMALL_SCAN_BYTES, SparseSinogram, StoredCounts, check_sinogram
from petrecon.errors import InputError, about
from petrecon.files.hdf5 import writing_hdf5
from petrecon.files.identifiers import without_paths
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ImageGrid, Scanner, ScannerModel, SinogramLayout
from petrecon.io.formats.format import Format, Sample
from petrecon.io.formats.raw_data import HeaderFacts
from petrecon.io.sidecar import jsonable
from petrecon.limits import MAX_GZIP_RATIO

FORMAT = "petrecon scan"
# Version 2 lacks the phantom, displacement fields and virtual cylinders; version 1 also lacks survival, acquisitions,
# events, TOF cells and motion.
FORMAT_VERSION = 3
_BACKGROUND_PARTS = ("background", "background_in_tof_cells")
_PLAIN_FIELDS = ("calibration", "psf_fwhm_mm", "patient_position", "centre_ras_mm", "corrections", "notes")


def _put(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True} if values.size else {}
    return group.create_dataset(name, data=values, **packing)


def _put_volume(group: h5py.Group, name: str, volume: Volume | None) -> None:
    if volume is not None:
        facts = {
            "affine": volume.affine,
            "unit": volume.unit,
            "names": volume.names,
            "grid": volume.grid and asdict(volume.grid),
        }
        _put(group, name, volume.values).attrs["header"] = json.dumps(jsonable(facts))


def write_scan(path: Path, scan: Scan) -> None:
    header = {name: getattr(scan, name) for name in (*_PLAIN_FIELDS, "metadata", "live_fraction")}
    header |= {
        "layout": asdict(scan.layout),
        "grid": asdict(scan.grid),
        "nuclide": scan.nuclide and asdict(scan.nuclide),
    }
    header |= {
        "n_frames": scan.n_frames,
        "frames": scan.frames and {"start_s": scan.frames.start_s, "duration_s": scan.frames.duration_s},
    }
    header["notes"], background = list(map(without_paths, scan.notes)), scan.expected_background
    with writing_hdf5(path) as (file, signals):
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        _put(file, "header", np.frombuffer(json.dumps(jsonable(header)).encode(), np.uint8))
        for t in range(scan.n_frames):
            signals.pass_on()
            sparse = scan.counts.sparse(t)
            for name in ("pointers", "columns", "values"):
                _put(file, f"counts/{t}/{name}", getattr(sparse, name))
            if scan.counts.events:
                _put(file, f"events/{t}", scan.counts.events.between(t))
            for name, part in zip(_BACKGROUND_PARTS, background.parts(t) if background else ()):
                _put(file, f"{name}/{t}", part)
        if scan.counts.events:
            _put(file, "events/before", scan.counts.events.before)
        if scan.factors is not None:
            _put(file, "factors", scan.factors.astype(np.float32))
        if scan.survival is not None:
            _put(file, "survival", scan.survival.astype(np.float32))
        _put_volume(file, "mu_map", scan.mu_map)
        for name, values in vars(scan.acquisitions).items() if scan.acquisitions else ():
            if isinstance(values, Deformation):
                _put(file, "acquisitions/modes", values.modes).attrs["grid"] = json.dumps(asdict(values.grid))
                _put(file, "acquisitions/mode_weights", values.weights)
            elif values is not None:
                _put(file, f"acquisitions/{name}", values.astype(np.uint8) if values.dtype == bool else values)
        if scan.truth:
            truth = file.create_group("truth")
            _put(truth, "parameters", np.frombuffer(json.dumps(scan.truth.parameters).encode(), np.uint8))
            _put(truth, "activity", scan.truth.image.values)
            _put_volume(truth, "labels", scan.truth.labels)
            _put_volume(truth, "anatomy", scan.truth.anatomy)
            for name, values in vars(scan.truth.fields).items() if scan.truth.fields else ():
                if values is not None:
                    _put(truth, f"fields/{name}", values)
            if scan.truth.motion:
                _put(truth, "motion", np.array(list(scan.truth.motion.table().values())))
            for name, values in scan.truth.phantom.items():
                _put(truth, f"phantom/{name}", values)
            for name, samples in scan.truth.blood.curves.items():
                _put(truth, f"blood/{name}", np.array(samples))


@contextmanager
def opened(path: PathLike) -> Iterator[h5py.File]:
    """The file, with whatever damage does to reading it turned into one error."""
    with about(path):
        note_input(path).open("rb").close()
        try:
            with h5py.File(path, "r") as file:
                yield file
        except InputError:
            raise
        except (
            OSError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
            AttributeError,
            IndexError,
            OverflowError,
        ) as error:
            raise InputError(f"is damaged or truncated ({str(error)[:70]!r}); copy or make it again") from None


def _get(file: h5py.File, name: str, part: slice | tuple = ()) -> np.ndarray:
    dataset = file[name]
    if dataset.file != file or dataset.external or dataset.is_virtual or dataset.dtype.kind not in "uif":
        raise InputError(f"{name} is not plain numbers stored in this file; make the file again")
    return dataset[part]


def _require_plausible_sizes(file: h5py.File) -> None:
    """All datasets together. HDF5 makes up the values of one that was never written, however large it is."""
    claimed: dict[str, int] = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            claimed[name] = math.prod(item.shape or ()) * item.dtype.itemsize

    file.visititems(add)
    if sum(claimed.values()) > MAX_GZIP_RATIO * file.id.get_filesize():
        name = max(claimed, key=claimed.__getitem__)
        raise InputError(
            f"{name} claims the shape {file[name].shape}, more than the file can hold; make the file again"
        )


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(each) for key, each in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _get_volume(file: h5py.File, name: str) -> Volume | None:
    if name not in file:
        return None
    facts = _tuples(json.loads(file[name].attrs["header"]))
    names = {int(label): str(text) for label, text in facts["names"].items()}
    return Volume(
        _get(file, name),
        np.array(facts["affine"], float),
        facts["unit"],
        names,
        facts["grid"] and ImageGrid(**facts["grid"]),
    )


def _read_counts(path: PathLike, frame: int, layout: SinogramLayout) -> SparseSinogram:
    """Checked in full: the kernels index by these numbers without looking."""
    with opened(path) as file:
        pointers, columns, values = (_get(file, f"counts/{frame}/{name}") for name in ("pointers", "columns", "values"))
        sparse = SparseSinogram(
            pointers.astype(np.int64), columns.astype(np.int32, copy=False), values.astype(np.float32, copy=False)
        )
        pointers, columns = sparse.pointers, sparse.columns
        if not (
            pointers.shape == (layout.n_views * layout.n_bins + 1,)
            and columns.shape == values.shape == (pointers[-1],)
            and pointers[0] == 0
            and np.all(pointers[1:] >= pointers[:-1])
            and 0 <= columns.min(initial=0) <= columns.max(initial=0) < layout.n_planes * layout.n_tof_bins
        ):
            raise InputError(f"the counts of frame {frame + 1} do not fit the sinogram layout; make the file again")
        check_sinogram(sparse.values, f"frame {frame + 1} of the counts")
        return sparse if sparse.values.all() else sparse.where(sparse.values > 0)


def _event_times(file: h5py.File, path: PathLike, n_frames: int, layout: SinogramLayout) -> EventTimes:
    """The events themselves are read only if a frame is cut."""
    before = _get(file, "events/before").astype(np.int64).reshape(n_frames, TICKS + 1)
    lengths = [len(file[f"events/{t}"]) for t in range(n_frames)]
    if before[:, 0].any() or np.any(np.diff(before) < 0) or before[:, -1].tolist() != lengths:
        raise InputError("the events' times do not fit their number; make the file again")

    def load(frame: int, start: int, stop: int) -> np.ndarray:
        with opened(path) as again:
            bins = _get(again, f"events/{frame}", slice(start, stop))
            if bins.dtype.kind == "f" or not 0 <= bins.min(initial=0) <= bins.max(initial=0) < math.prod(layout.shape):
                raise InputError(f"the events of frame {frame + 1} do not fit the sinogram layout; make the file again")
            return bins

    return EventTimes(before, load)


def _background(file: h5py.File, path: PathLike, n_frames: int, layout: SinogramLayout) -> tuple[Background, int]:
    """One that reads its frames when they are needed, and their size in bytes."""
    shapes = {name: file[f"{name}/0"].shape for name in _BACKGROUND_PARTS if name in file}
    lines, *coarse = shapes.values()

    def load(frame: int) -> Parts:
        with opened(path) as again:
            parts = tuple(_get(again, f"{name}/{frame}").reshape(shape) for name, shape in shapes.items())
            for part in parts:
                check_sinogram(part, f"frame {frame + 1} of the background")
            return tuple(part.astype(np.float32, copy=False) for part in parts)

    n_bytes = 4 * n_frames * sum(map(math.prod, shapes.values()))
    if not coarse:
        return Background((n_frames, *lines), lambda t: load(t)[0], layout.n_tof_bins), n_bytes
    cells = Cells.of(layout, coarse[0][1:])
    if (lines, coarse[0]) != (layout.shape[-3:], (layout.n_tof_bins, *cells.shape)):
        raise InputError("the background does not fit the sinogram layout; make the file again")
    return CoarseTofBackground(n_frames, load, layout.n_tof_bins, cells), n_bytes


def read_scan(path: PathLike) -> Scan:
    with opened(path) as file:
        path = Path(path).absolute()
        if file.attrs.get("format") != FORMAT:
            raise InputError("is HDF5 but not a petrecon scan; make one with petrecon import or petrecon simulate")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"has format version {file.attrs['format_version']}, "
                f"and this release reads up to {FORMAT_VERSION}; upgrade petrecon"
            )
        _require_plausible_sizes(file)
        raw = json.loads(_get(file, "header").tobytes())
        header, n_frames = _tuples(raw), raw["n_frames"]
        layout = SinogramLayout(**header["layout"] | {"scanner": Scanner(**header["layout"]["scanner"])})
        frames, isotope = (
            header["frames"] and Frames(**header["frames"]),
            header["nuclide"] and Nuclide(**header["nuclide"]),
        )
        if len(file["counts"]) != n_frames:
            raise InputError(f"holds {len(file['counts'])} of its {n_frames} frames; copy or make it again")
        events = _event_times(file, path, n_frames, layout) if "events" in file else None
        counts: Counts = StoredCounts((n_frames, *layout.shape), lambda t: _read_counts(path, t, layout), events)
        stored_bytes, background = sum(8 * file[f"counts/{t}/values"].size for t in range(n_frames)), None
        if stored_bytes < SMALL_SCAN_BYTES:
            counts = Counts(counts.shape, [counts.sparse(t) for t in range(n_frames)].__getitem__, events)
        if "background" in file:
            background, n_bytes = _background(file, path, n_frames, layout)
            if stored_bytes + n_bytes < SMALL_SCAN_BYTES:
                parts = list(map(background.parts, range(n_frames)))
                background = background.with_parts(n_frames, parts.__getitem__)
        acquisitions = _read_acquisitions(file) if "acquisitions" in file else None
        return Scan(
            counts=counts,
            layout=layout,
            frames=frames,
            factors=_get(file, "factors") if "factors" in file else None,
            background=background,
            live_fraction=None if raw["live_fraction"] is None else np.array(raw["live_fraction"], float),
            nuclide=isotope,
            grid=ImageGrid(**header["grid"]),
            mu_map=_get_volume(file, "mu_map"),
            metadata=dict(raw["metadata"]),
            truth=_read_truth(file, acquisitions.image_frames(frames) if acquisitions and frames else frames, isotope),
            survival=_get(file, "survival") if "survival" in file else None,
            acquisitions=acquisitions,
            **{name: header[name] for name in _PLAIN_FIELDS},
        )


def _read_acquisitions(file: h5py.File) -> Acquisitions:
    hardware = _get(file, "acquisitions/hardware") > 0 if "hardware" in file["acquisitions"] else None
    frame, poses, bed_mm = (_get(file, f"acquisitions/{name}") for name in ("frame", "poses", "bed_mm"))
    if "modes" not in file["acquisitions"]:
        return Acquisitions(frame, poses, bed_mm, hardware)
    grid = ImageGrid(**_tuples(json.loads(file["acquisitions/modes"].attrs["grid"])))
    deformation = Deformation(grid, _get(file, "acquisitions/modes"), _get(file, "acquisitions/mode_weights"))
    return Acquisitions(frame, poses, bed_mm, hardware, deformation)


def _read_truth(file: h5py.File, frames: Frames, isotope: Nuclide) -> Truth | None:
    labels = _get_volume(file, "truth/labels")
    if labels is None:
        return None
    blood: dict[str, Any] = {name: tuple(_get(file, f"truth/blood/{name}")) for name in file["truth/blood"]}
    activity = _get(file, "truth/activity").reshape(len(frames), *labels.values.shape)
    motion = _get(file, "truth/motion") if "motion" in file["truth"] else None
    return Truth(
        image=DynamicImage(
            activity, labels.affine, frames, BQ_PER_ML, True, isotope, labels.grid, {"ReconMethodName": "truth"}
        ),
        labels=labels,
        blood=Blood(unit=BQ_PER_ML, **blood),
        parameters=json.loads(_get(file, "truth/parameters").tobytes()),
        anatomy=_get_volume(file, "truth/anatomy"),
        phantom={name: _get(file, f"truth/phantom/{name}") for name in file["truth"].get("phantom", ())},
        motion=None if motion is None else Motion(motion[1:].T, motion[0]),
        fields=Fields(**{name: _get(file, f"truth/fields/{name}") for name in file["truth/fields"]})
        if "fields" in file["truth"]
        else None,
    )


def _is_ours(sample: Sample) -> bool:
    """GE's files are HDF5 too."""
    if not sample.start.startswith(b"\x89HDF"):
        return False
    with opened(sample.path) as file:
        return "HeaderData" not in file


def _header_facts(path: PathLike, model: ScannerModel | None) -> HeaderFacts:
    scan = read_scan(path)
    return HeaderFacts(
        layout=scan.layout,
        frames=scan.frames,
        nuclide=scan.nuclide,
        patient_position=scan.patient_position,
        bed_mm=scan.metadata.get("BedPosition"),
    )


SCAN = Format(description="a petrecon scan", recognises=_is_ours, read_scan=read_scan, read_header=_header_facts)
