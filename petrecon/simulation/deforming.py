"""A phantom that breathes, or whose organs creep.

Tissue is looked up on a finer grid along a field that a formula gives, so nothing here is the reconstruction's warp.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from petrecon.corrections.attenuation import attenuation_factors
from petrecon.corrections.scatter import all_scatter
from petrecon.data import Counts, DynamicImage, Fields, Sinograms, Volume
from petrecon.data.background import Background
from petrecon.data.events import TICKS, EventTimes, bin_type
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import SinogramLayout
from petrecon.progress import track
from petrecon.projection import Projector
from petrecon.projection.projector import psf_left
from petrecon.simulation.counting import coarsened, draw_counts
from petrecon.simulation.painting import Painting
from petrecon.simulation.phantom import Phantom

USUAL_MM = {"breathing": 15.0, "creep": 10.0}
_LEVELS = 8  # of amplitude, at which a breathing phantom is projected


class Reshaping(NamedTuple):
    """A key of `USUAL_MM`, and how far it moves the middle of the body."""

    kind: str
    size_mm: float
    seed: int


def breathing_trace(time_s: np.ndarray, seed: int) -> np.ndarray:
    """Breaths of 3 to 6 s and of 0.65 to 1.15 times the usual depth, with a pause at the end of each."""
    rng, n = np.random.default_rng([seed, 2**22]), int(time_s.max() / 3) + 2
    breath, phase = np.divmod(np.interp(time_s, np.r_[0, np.cumsum(rng.uniform(3, 6, n))], np.arange(n + 1)), 1)
    return rng.uniform(0.65, 1.15, n + 1)[breath.astype(int)] * np.sin(np.pi * phase) ** 4


class DeformingPhantom:
    """The organs in the middle of the body move most, and the skin not at all.

    Inspiration takes them towards the feet and a little forward. Creep takes them steadily the other way. One ring
    sees the whole move in its own plane. The truth and the μ-map are those of no motion.
    """

    def __init__(self, phantom: Phantom, still: DynamicImage, to_ras: np.ndarray, change: Reshaping) -> None:
        kind, size_mm, seed = change
        assert still.grid and still.frames
        self._still, self._grid, self._to_ras, frames = still, still.grid, to_ras, still.frames
        is_3d = self._grid.shape[0] > 1
        self._fine = self._grid.refined((1 + is_3d, 2, 2))
        self._margin = is_3d * math.ceil(1.2 * size_mm / self._fine.voxel_size_mm[0])
        painting = Painting(phantom, self._fine.padded(self._margin, self._margin), to_ras, frames)
        self._activity, self._mu = lru_cache(1)(painting.activity), painting.mu_per_mm()
        self._half_sizes_mm = np.abs(self._grid.points_mm(still.values.sum(axis=0) > 0)).max(axis=0)
        towards = np.array([0, 0.3, -0.954] if is_3d else [0, 1, 0]) * (1 if kind == "breathing" else -1)
        self._move_mm = size_mm * to_ras[:3, :3].T @ towards
        self.time_s = frames.start_s[:, None] + frames.duration_s[:, None] * (np.arange(TICKS) + 0.5) / TICKS
        if kind == "breathing":
            self.trace = breathing_trace(self.time_s, seed)
        else:
            self.trace = np.repeat(
                (frames.mid_s - frames.mid_s[0])[:, None] / max(np.ptp(frames.mid_s), 1e-9), TICKS, 1
            )
        self._is_breath = kind == "breathing"

    def _source_mm(self, points_mm: np.ndarray, amplitude: float) -> np.ndarray:
        """Where the tissue that is at these points, (3, ...), lies at rest, less where it is."""
        x, y, z = points_mm
        inside = np.clip((1 - np.hypot(x / self._half_sizes_mm[0], y / self._half_sizes_mm[1])) / 0.3, 0, 1)
        weight = amplitude * inside**2 * (3 - 2 * inside) * np.exp(-0.5 * np.square(z / 150))
        return -np.multiply.outer(self._move_mm, weight)

    @property
    def fields(self) -> Fields:
        """The true ones, as `reconstruct` takes them."""
        grid = self._grid
        points_mm, values = grid.points_mm(np.ones(grid.shape, bool)).T.reshape(3, *grid.shape), []
        for amplitude in [1.0] if self._is_breath else self.trace[:, 0]:
            move_mm = np.zeros_like(points_mm)
            for _ in range(20):
                move_mm -= 0.6 * (move_mm + self._source_mm(points_mm + move_mm, amplitude))
            values.append(np.tensordot(self._to_ras[:3, :3], move_mm, 1))
        signal = np.column_stack([self.time_s.ravel(), self.trace.ravel()]) if self._is_breath else None
        return Fields(np.array(values, np.float32), grid.affine(self._to_ras), signal)

    def _moved(self, values: np.ndarray, amplitude: float) -> np.ndarray:
        fine = self._fine
        shift_mm = self._source_mm(np.array(np.meshgrid(*map(fine.axis_mm, range(3)), indexing="ij")[::-1]), amplitude)
        indices = np.indices(fine.shape) + shift_mm[::-1] / np.reshape(fine.voxel_size_mm, (3, 1, 1, 1))
        indices[0] += self._margin
        return ndimage.map_coordinates(values, indices, order=1, mode="nearest")

    def scatter(self, layout: SinogramLayout) -> Sinograms:
        """Of the phantom at rest, since scatter is smooth."""
        mu = coarsened(self._moved(self._mu, 0), self._grid)
        return all_scatter(self._still, Volume(mu, self._still.affine, "1/mm", grid=self._grid), layout.without_tof())

    def counts(
        self,
        layout: SinogramLayout,
        scales: np.ndarray,
        efficiency: np.ndarray,
        background: Background,
        rngs: list,
        blur_fwhm_mm: float,
        *,
        attenuates: bool,
    ) -> Counts:
        """Each frame is the sum over its levels of amplitude. A breathing scan keeps its events."""
        projector = Projector(layout, self._fine, psf_fwhm_mm=psf_left(blur_fwhm_mm, layout, self._fine))
        n_rays, n_columns = layout.table_shape
        levels = np.rint(self.trace * (_LEVELS - 1)) / (_LEVELS - 1) if self._is_breath else self.trace

        @lru_cache(_LEVELS + 2)
        def factors(amplitude: float) -> np.ndarray:
            mu = Volume(
                coarsened(self._moved(self._mu, amplitude), self._grid), self._still.affine, "1/mm", grid=self._grid
            )
            return efficiency * attenuation_factors(mu, layout) if attenuates else efficiency

        frames, events, before = [], [], np.zeros((len(scales), TICKS + 1), np.int64)
        keeps_events = self._is_breath and rngs[0] is not None
        for t in track(range(len(scales)), "Simulating"):
            bins, values, ticks = [], [], []
            for amplitude in np.unique(levels[t]).tolist():
                own = np.flatnonzero(levels[t] == amplitude)
                activity = self._moved(self._activity(t), amplitude) * np.float32(len(own) / TICKS * scales[t])
                its_part = background.weighted_sums(len(own) / TICKS * np.eye(len(scales))[[t]])
                (drawn,) = draw_counts(projector, activity[None], factors(amplitude), its_part, [rngs[t]])
                bins.append(drawn.rays.astype(np.int64) * n_columns + drawn.columns)
                values.append(drawn.values)
                ticks += [rngs[t].choice(own, int(drawn.values.sum(dtype=float)))] if keeps_events else []
            flat, numbers = np.concatenate(bins), np.concatenate(values)
            frames.append(SparseSinogram.from_unsorted(flat, numbers, n_rays, n_columns))
            if keeps_events:
                when = np.concatenate(ticks)
                listed: np.ndarray = np.repeat(flat.astype(bin_type(n_rays * n_columns)), numbers.astype(int))
                events.append(listed[np.argsort(when + rngs[t].random(len(when)))])
                before[t, 1:] = np.cumsum(np.bincount(when, minlength=TICKS))
        times = EventTimes(before, lambda t, start, stop: events[t][start:stop]) if keeps_events else None
        return Counts((len(scales), *layout.shape), frames.__getitem__, times)
