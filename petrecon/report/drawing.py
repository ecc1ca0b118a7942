"""What all figures share. They are made without pyplot, so they need no screen and leave no global state."""

import functools
import io
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator

P = ParamSpec("P")
T = TypeVar("T")

COLOURS = "magma"
_METHODS = ("ppxa", "osem", "sieves", "kernel-em", "pca-em", "rdp", "mlem", "truth", "fbp", "published")
_STYLE: Any = {
    "text.parse_math": False,  # a name with dollar signs is a name
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "lines.markersize": 3.5,
}


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()

    def tiles(self, dpi: float) -> list[bytes]:
        """One PNG for each of its cells, so that a page can wrap them to its width."""
        self.set_dpi(dpi)
        canvas, tiles = FigureCanvasAgg(self), []
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        for box in [cell.bbox for cell in self.subfigs] or [self.bbox]:
            left, bottom, right, top = np.rint(box.extents).astype(int)
            buffer = io.BytesIO()
            imsave(buffer, np.ascontiguousarray(pixels[::-1][bottom:top, left:right][::-1]), format="png")
            tiles.append(buffer.getvalue())
        return tiles


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return wrapper


def cells(n: int, columns: int, size: tuple[float, float], layout: Any = "constrained") -> tuple[Figure, list[Any]]:
    """A figure with n subfigures in rows, each of this size in inches."""
    columns = min(n, columns)
    rows = math.ceil(n / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout=layout)
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subfigure(grid[i]) for i in range(n)]


def panels(n: int, columns: int = 4, size: tuple[float, float] = (3.0, 2.4)) -> tuple[Figure, list[Any]]:
    """A figure with one pair of axes in each of n cells."""
    figure, parts = cells(n, columns, size)
    return figure, [each.add_subplot() for each in parts]


def log_y(axes: Any) -> None:
    """A logarithmic axis for what is already plotted, whose labels need no mathematical text."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: "")


def upright(values: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[..., z, y, x] turned so that the indices grow towards the head, the front and the right; and its affine."""
    from nibabel import orientations

    turn = orientations.io_orientation(affine)
    new_affine = affine @ orientations.inv_ornt_aff(turn, values.shape[:-4:-1])
    return orientations.apply_orientation(values.T, turn).T, new_affine


def display_range(values: np.ndarray, headroom: float = 1.0) -> tuple[float, float]:
    """From 0 to the 99.7th percentile, so that a few hot voxels do not darken the rest. Mirrored if most are negative.

    With `headroom`, the top rises by up to that factor to take in a small lesion: a peak that its neighbours support.
    """
    sample = values.ravel()[:: values.size // 500_000 * 2 + 1]
    above, below = (each[np.isfinite(each) & (each > 0)] for each in (sample, -sample))
    if len(below) > 2 * len(above):
        return -float(np.percentile(below, 99.7)), 0.0
    top = float(np.percentile(above, 99.7)) if len(above) else 1.0
    if headroom > 1 and min(values.shape[-2:]) > 1:
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        squares = np.lib.stride_tricks.sliding_window_view(finite, (2, 2), (-2, -1))
        least = functools.reduce(np.minimum, (squares[..., i, j] for i, j in np.ndindex(2, 2)))
        top = float(np.clip(min(2 * least.max(), finite.max()), top, headroom * top))
    return 0.0, top


def method_colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name. A method has the same one in every report; other names take the rest in turn."""
    palette = [matplotlib.colors.to_hex(each) for each in matplotlib.colormaps["tab10"](range(10))]
    known, names = dict(zip(_METHODS, palette)), list(dict.fromkeys(names))
    own = {name: known[name.lower()] for name in names if name.lower() in known}
    spare = itertools.cycle([each for each in palette if each not in own.values()] or palette)
    return {name: own.get(name) or next(spare) for name in names}


def knows_sides(facts: Mapping[str, Any]) -> bool:
    """From an image's metadata, or a fit's settings. A map's sidecar holds the latter."""
    settings = facts.get("petrecon", {}).get("settings")
    nested = settings.get("patient_position") if isinstance(settings, dict) else None
    return "unknown" not in (facts.get("PatientPosition"), facts.get("patient_position"), nested)


def busiest_plane(volume: np.ndarray) -> int:
    """The plane at the activity's centre, of an upright volume."""
    per_plane = np.nan_to_num(np.maximum(volume, 0)).sum(axis=(1, 2), dtype=float)
    return round(float(np.average(np.arange(len(volume)), weights=per_plane))) if per_plane.any() else len(volume) // 2


def show_plane(
    axes: Any,
    volume: np.ndarray,
    affine: np.ndarray,
    title: str,
    limits: tuple[float, float],
    plane: int | None = None,
    *,
    sides_known: bool = True,
) -> Any:
    """An axial plane as radiologists view it, with the patient's left on the right."""
    values, affine = upright(volume, affine)
    size = np.linalg.norm(affine[:3, :3], axis=0)
    picture = axes.imshow(
        values[busiest_plane(values) if plane is None else plane, ::-1, ::-1],
        cmap=matplotlib.colormaps[COLOURS].with_extremes(bad="black"),
        vmin=limits[0],
        vmax=limits[1],
        aspect=size[1] / size[0],
    )
    for x, side in ((0.02, "R"), (0.98, "L")):
        axes.text(
            x,
            0.5,
            side + "?" * (not sides_known),
            color="white",
            ha="left" if x < 0.5 else "right",
            transform=axes.transAxes,
        )
    axes.set_title(title)
    axes.set_axis_off()
    return picture
