"""A phantom that moves, and traces of motion like a real head's."""

import math
import re
from functools import cache, lru_cache

import numpy as np

from petrecon.corrections.attenuation import attenuation_factors
from petrecon.corrections.motion.grouping import held_within
from petrecon.corrections.motion.table import load_motion
from petrecon.corrections.scatter import all_scatter
from petrecon.data import Counts, DynamicImage, Motion, Sinograms, Volume
from petrecon.data.background import Background
from petrecon.data.events import TICKS, EventTimes, bin_type
from petrecon.data.sinograms import SparseSinogram
from petrecon.data.spans import equal_spans, joined_spans, span_times
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, SinogramLayout
from petrecon.geometry.blur import narrowed
from petrecon.geometry.poses import moments_of, parameter_metric, pose_matrices, pose_parameters
from petrecon.kernels.filters import FWHM_PER_SIGMA
from petrecon.progress import track
from petrecon.projection import Projector
from petrecon.projection.projector import psf_left
from petrecon.projection.warp import Warp
from petrecon.simulation.counting import coarsened, draw_counts
from petrecon.simulation.deforming import USUAL_MM, Reshaping
from petrecon.simulation.painting import Painting
from petrecon.simulation.phantom import Phantom

_IN_PLANE = np.array([1, 1, 0, 0, 0, 1])
_PARTS_PER_FRAME = 60  # the pose can change at their borders,
_LEAST_CHANGE_MM = 0.3  # if the phantom has moved by this much
_MAX_EVENTS = 5e8


def realistic_motion(duration_s: float, seed: int) -> Motion:
    """A slow drift and a few sudden moves, mostly nods and slides along the bed, about the back of the head.

    The head ends some 5 mm from its start, as in the two-hour scans of OpenNeuro's ds004869, whatever the duration.
    """
    rng, n = np.random.default_rng([seed, 2**21]), 120
    sizes = np.array([0.6, 0.4, 1.2, *np.radians([0.9, 0.4, 0.7])])  # mm and rad
    steps = sizes * (rng.standard_normal(6) / n + 0.5 * rng.standard_normal((n, 6)) / math.sqrt(n))
    sudden = rng.choice(np.arange(n // 20, n), 2 + rng.poisson(1.5), replace=False)
    steps[sudden] += sizes * rng.standard_normal((len(sudden), 6))
    poses = pose_matrices(np.cumsum(steps, axis=0) - steps[0], (0.0, -70.0, -30.0))
    return Motion(pose_parameters(poses), np.arange(n) * duration_s / n)


def motion_of(source: Motion | PathLike, frames: Frames, seed: int, *, in_plane: bool) -> Motion | Reshaping | None:
    """`simulate`'s argument as a motion with times. One ring sees only what moves within its plane."""
    if isinstance(source, Motion):
        motion = source.timed(frames)
    elif source == "none":
        return None
    elif match := re.fullmatch(r"realistic(?::(\d{1,9}))?", str(source)):
        motion = realistic_motion(float(frames.end_s[-1]), int(match[1] or seed))
        return Motion(motion.parameters * _IN_PLANE, motion.start_s) if in_plane else motion
    elif match := re.fullmatch(r"(breathing|creep)(?::([1-4]?\d(?:\.\d+)?))?", str(source)):
        return Reshaping(match[1], float(match[2] or USUAL_MM[match[1]]), seed)
    elif re.fullmatch(r"[a-z]+", str(source)):
        raise InputError(
            f"unknown motion {source!r}; give realistic, realistic:SEED, breathing:MM, creep:MM or the file of a table"
        )
    else:
        with about(source):
            motion = load_motion(source, len(frames)).timed(frames)
    if in_plane and (motion.parameters * (1 - _IN_PLANE)).any():
        warn("the scanner has one ring, so only trans_x, trans_y and rot_z are simulated")
        return Motion(motion.parameters * _IN_PLANE, motion.start_s, motion.centre, motion.from_first)
    return motion


class MovingPhantom:
    """The phantom in each span of time with one pose. It is painted longer than the scanner, so that it can slide in.

    `spans` are (frame, first tick, last tick), and `motion` is what they amount to.
    """

    def __init__(self, phantom: Phantom, still: DynamicImage, to_ras: np.ndarray, motion: Motion) -> None:
        assert still.grid and still.frames
        self._grid, self._to_ras, frames, total = still.grid, to_ras, still.frames, still.values.sum(axis=0)
        is_3d = self._grid.shape[0] > 1
        self._fine, points = self._grid.refined((1 + is_3d, 2, 2)), self._grid.points_mm(total > 0)
        parts = equal_spans(np.full(len(frames), _PARTS_PER_FRAME))
        parameters, metric = motion.mean_parameters(*span_times(frames, parts)), parameter_metric(moments_of(points))
        self.spans = joined_spans(parts, held_within(parameters, metric, _LEAST_CHANGE_MM))[0]
        start_s, end_s = span_times(frames, self.spans)
        centre = np.average(points, axis=0, weights=total[total > 0])
        self._poses = motion.in_scanner(motion.mean_parameters(start_s, end_s), to_ras, centre)
        self.motion = Motion.of_poses(self._poses, start_s, to_ras)
        reach_mm = max(np.abs(points @ (pose[2, :3] - (0, 0, 1)) + pose[2, 3]).max() for pose in self._poses)
        margin = is_3d * math.ceil(1.2 * reach_mm / self._fine.voxel_size_mm[0])
        self._long = self._fine.padded(margin, margin)
        painting = Painting(phantom, self._long, to_ras, frames)
        self._activity, self._mu = lru_cache(1)(painting.activity), painting.mu_per_mm()

    def _moved(self, values: np.ndarray, span: int) -> np.ndarray:
        return Warp(self._long, self._fine, self._poses[span]).forward(values)

    def _volume(self, values: np.ndarray, span: int, unit: str | None = None) -> Volume:
        grid = self._grid
        return Volume(coarsened(self._moved(values, span), grid), grid.affine(self._to_ras), unit, grid=grid)

    def scatter(self, layout: SinogramLayout) -> Sinograms:
        """Of each frame, in the pose that it has at its middle."""
        middle = np.flatnonzero((self.spans[:, 1] <= TICKS / 2) & (self.spans[:, 2] > TICKS / 2)).tolist()
        each = [
            all_scatter(self._volume(self._activity(t), span), self._volume(self._mu, span, "1/mm"), layout)
            for t, span in enumerate(middle)
        ]
        return Sinograms((len(each), *each[0].shape[1:]), lambda t: each[t][0])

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
        """Each frame is the sum of its spans, and keeps their events if any frame has several."""

        @cache
        def projector(is_interpolated: bool) -> Projector:
            # Linear interpolation between voxels of size h blurs with a variance of h² / 6. The detectors do the rest.
            added = is_interpolated * FWHM_PER_SIGMA**2 * np.mean(np.square(self._fine.voxel_size_mm[1:])) / 6
            return Projector(
                layout, self._fine, psf_fwhm_mm=psf_left(narrowed(blur_fwhm_mm, added), layout, self._fine)
            )

        drawn: list[list[tuple[SparseSinogram, int, int]]] = [[] for _ in scales]
        for span, (t, first, last) in track(enumerate(self.spans.tolist()), "Simulating"):
            share = np.float32((last - first) / TICKS)
            activity = self._moved(self._activity(t), span) * np.float32(share * scales[t])
            survival = attenuation_factors(self._volume(self._mu, span, "1/mm"), layout) if attenuates else 1
            own = projector(not np.allclose(self._poses[span], np.eye(4), atol=1e-4))
            its_part = background.weighted_sums(share * np.eye(len(scales))[[t]])
            sparse = draw_counts(own, activity[None], efficiency * survival, its_part, [rngs[t]])
            drawn[t].append((sparse[0], first, last))
        n_rays, n_columns = layout.table_shape
        frames, events, before = [], [], np.zeros((len(scales), TICKS + 1), np.int64)
        total = sum(part.values.sum(dtype=float) for parts in drawn for part, _, _ in parts)
        keeps_events = len(self.spans) > len(scales) and rngs[0] is not None and total < _MAX_EVENTS
        for t, parts in enumerate(drawn):
            bins = [part.rays.astype(np.int64) * n_columns + part.columns for part, _, _ in parts]
            values = np.concatenate([part.values for part, _, _ in parts])
            is_whole = len(parts) == 1
            frames.append(
                parts[0][0]
                if is_whole
                else SparseSinogram.from_unsorted(np.concatenate(bins), values, n_rays, n_columns)
            )
            listed = []
            for own_bins, (part, first, last) in zip(bins, parts) if keeps_events else ():
                compact = own_bins.astype(bin_type(n_rays * n_columns))
                listed.append(rngs[t].permutation(np.repeat(compact, part.values.astype(np.int64))))
                per_tick = rngs[t].multinomial(len(listed[-1]), np.full(last - first, 1 / (last - first)))
                before[t, first + 1 : last + 1] = before[t, first] + np.cumsum(per_tick)
            events += [np.concatenate(listed)] if keeps_events else []
        times = EventTimes(before, lambda t, start, stop: events[t][start:stop]) if keeps_events else None
        return Counts((len(scales), *layout.shape), frames.__getitem__, times)
