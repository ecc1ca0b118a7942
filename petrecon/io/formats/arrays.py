"""Sinograms as plain NumPy or MATLAB arrays."""

import math
import tokenize
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import scipy

from petrecon.data import Sinograms
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.geometry import SinogramLayout
from petrecon.io.formats.format import Format

MAX_VALUES = 2**31


def _only(shapes: dict[str, tuple[int, ...]]) -> str:
    large = {name: shape for name, shape in shapes.items() if math.prod(shape) > 1}
    name = "counts" if "counts" in large else next(iter(large)) if len(large) == 1 else None
    if name is None:
        raise InputError(f"holds the arrays {list(large)}; keep only the sinograms, or name them 'counts'")
    if math.prod(large[name]) > MAX_VALUES:
        raise InputError(f"claims an array of {large[name]}, over the limit of {MAX_VALUES:,} values; save it as .npy")
    return name


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """From an array's header, without inflating its values."""
    with archive.open(name) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        return (np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0)(file)[
            0
        ]


def _read(path: Path) -> np.ndarray:
    """Pickles are never loaded."""
    if path.suffix.lower() == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            name = _only({each.removesuffix(".npy"): _shape(archive, each) for each in archive.namelist()})
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return file[_only({name: item.shape for name, item in file.items() if isinstance(item, h5py.Dataset)})][
                ()
            ].T
    name = _only({name: shape for name, shape, _ in scipy.io.whosmat(path)})
    return scipy.io.loadmat(path, variable_names=[name])[name]


def read_array(path: PathLike, layouts: list[SinogramLayout]) -> tuple[Sinograms, SinogramLayout]:
    """The array as ([frame,] [TOF,] [plane,] view, bin), or with its axes reversed, and the layout that fits."""
    try:
        values = _read(Path(path))
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        EOFError,
        OSError,
        SyntaxError,
        MemoryError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
        scipy.io.matlab.MatReadError,
        tokenize.TokenError,
    ) as error:
        raise InputError(f"is damaged or holds no plain array ({str(error)[:60]!r}); save the numbers again") from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "uif":
        raise InputError("does not hold real numbers; save the counts as a numeric array")
    for layout in layouts:
        wanted = tuple(n for n in layout.shape if n > 1)
        for array in (np.squeeze(values), np.squeeze(values).T):
            if wanted in (array.shape, array.shape[1:]):
                series = array[None] if array.shape == wanted else array
                return Sinograms.of(series.reshape(len(series), *layout.shape)), layout
    raise InputError(
        f"has shape {values.shape}, but {layouts[0].scanner.name} gives ([frame,] "
        f"{', '.join(map(str, layouts[0].shape))}); "
        "reorder the axes, or give --span, --mashing or a scanner file that fits"
    )


ARRAY = Format(
    description="a plain array",
    recognises=lambda sample: sample.is_named(".npy", ".npz", ".mat"),
    read_array=read_array,
)
