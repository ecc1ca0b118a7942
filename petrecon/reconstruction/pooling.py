"""Many short frames: neighbours that look alike are reconstructed as one pool, and then told apart again."""

from collections.abc import MutableMapping, Sequence
from dataclasses import replace

import numpy as np

from petrecon.data import Counts, Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.background import Background, Parts
from petrecon.data.rebinning import summed_counts
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import Frames, SinogramLayout
from petrecon.kernels.filters import mix
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.parameters import DEFAULTS, Parameters

_VIEW_GROUPS = 24


class Blocks:
    """A block is one resolution element wide and high, and holds a few views, all segments and all TOF bins."""

    def __init__(self, layout: SinogramLayout, cell_mm: float) -> None:
        self._of_bin = (np.arange(layout.n_bins) * layout.central_bin_mm // cell_mm).astype(np.int32)
        self._of_view = np.arange(layout.n_views, dtype=np.int32) // -(-layout.n_views // _VIEW_GROUPS)
        of_plane = ((layout.plane_z_mm - layout.plane_z_mm.min()) // cell_mm).astype(np.int32)
        self._in_slab = (of_plane == np.arange(of_plane.max() + 1)[:, None]).astype(np.float32)
        n_across, n_views = self._of_bin[-1] + 1, self._of_view[-1] + 1
        self._of_ray = (self._of_view[:, None] * n_across + self._of_bin).ravel()
        self._of_column = np.tile(of_plane, layout.n_tof_bins) * (n_views * n_across)
        self.size = int(len(self._in_slab) * n_views * n_across)

    def of_counts(self, counts: SparseSinogram) -> np.ndarray:
        """(block,)."""
        blocks = np.repeat(self._of_ray, np.diff(counts.pointers)) + self._of_column[counts.columns]
        return np.bincount(blocks, counts.values, self.size).astype(np.float32)

    def of_lines(self, sinogram: np.ndarray) -> np.ndarray:
        """(plane, view, bin) to (block,)."""
        sums = np.tensordot(self._in_slab, sinogram, 1)
        for axis, block in ((1, self._of_view), (2, self._of_bin)):
            sums = np.add.reduceat(sums, np.flatnonzero(np.diff(block, prepend=-1)), axis)
        return sums.ravel()


def _shape_curves(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes of shape that stand out from the noise, by correspondence analysis of (frame, block) counts y.

    With Nₜ a frame's total and π the mean shape, zₜ = (yₜ - Nₜ π) / √(Nₜ π) has unit noise in each of D blocks.
    Eigenvalues of z zᵀ, less the noise on its diagonal, stay under n + 2 √(n D) for pure noise (Marchenko and Pastur).
    Returns the eigenvectors of the larger ones, (frame, curve), and the share of each that lies below that edge.
    """
    totals, shape = np.maximum(counts.sum(axis=1), 1), counts.sum(axis=0) / counts.sum()
    precision = 1 / np.maximum(shape, 0.1 / len(shape))
    z = (counts - np.outer(totals, shape)) * np.sqrt(precision) / np.sqrt(totals)[:, None]
    variances, vectors = np.linalg.eigh(z @ z.T - np.diag(counts @ precision / totals))
    edge = len(z) + 2 * np.sqrt(len(z) * (shape @ precision))
    return vectors[:, variances > 1.5 * edge], edge / variances[variances > 1.5 * edge]


def choose_pools(counts: np.ndarray, p: Parameters = DEFAULTS) -> np.ndarray:
    """Each frame's pool, numbered from 0, from the counts in blocks, (frame, block).

    Adding frames loses the part of each curve that varies among them. Neighbours are joined, the least loss first
    (Ward 1963), for as long as every curve keeps all but `pooling_loss` of its energy beyond the noise. No pool holds
    more than `largest_pool` of the counts or of the frames, so that long frames stay apart.
    """
    vectors, noise = _shape_curves(counts)
    totals = np.maximum(counts.sum(axis=1, dtype=float), 1)
    means = vectors / np.sqrt(np.outer(totals, p.pooling_loss + noise))  # each curve may now lose 1
    sizes, lost = np.ones(len(totals), int), np.zeros(len(noise))
    most_counts, most_frames = p.largest_pool * totals.sum(), p.largest_pool * len(totals)
    while len(sizes) > 1:
        together = totals[1:] + totals[:-1]
        losses = (totals[1:] * totals[:-1] / together)[:, None] * np.square(np.diff(means, axis=0))
        fits = (together <= most_counts) & (sizes[1:] + sizes[:-1] <= most_frames) & np.all(lost + losses <= 1, axis=1)
        if not fits.any():
            break
        # Where no curve tells them apart, the smallest pools are joined first.
        i = int(np.where(fits, losses.sum(axis=1) + 1e-3 * together / most_counts, np.inf).argmin())
        lost += losses[i]
        means[i] = np.average(means[i : i + 2], axis=0, weights=totals[i : i + 2])
        totals[i], sizes[i] = together[i], sizes[i] + sizes[i + 1]
        means, totals, sizes = (np.delete(each, i + 1, axis=0) for each in (means, totals, sizes))
    return np.repeat(np.arange(len(sizes)), sizes)


_SPARSE_PARTS = ("pointers", "columns", "values")


class Pools:
    """Sums of Poisson counts are Poisson, so `scan` is a scan like any other, with a frame per pool.

    Acquisitions are added up where they share a pool, a pose and a bed position. `store` keeps the sums.

    Attributes
    ----------
    of_frame : (frame,), the pool of each of the original image frames. It is chosen from the counts unless given.
    frame, summed_into, scales : (acquisition,), of each original one: its image frame, its place in `scan`, its scale.
    counts, background : (acquisition, block), of the original ones.
    """

    def __init__(
        self,
        scan: Scan,
        cell_mm: float,
        store: MutableMapping[str, np.ndarray],
        given: Sequence[int] | None = None,
        p: Parameters = DEFAULTS,
    ) -> None:
        own, self.blocks = scan.acquisitions or Acquisitions.still(scan.n_frames), Blocks(scan.layout, cell_mm)
        self.frame, self.scales, self.parameters = own.frame, scan.frame_scales, p
        self.counts = np.array([self.blocks.of_counts(scan.counts.sparse(a)) for a in range(len(own))])
        by_frame = np.add.reduceat(self.counts, np.flatnonzero(np.diff(own.frame, prepend=-1)))
        self.of_frame = choose_pools(by_frame, p) if given is None else np.array(given)
        kinds = np.column_stack([self.of_frame[own.frame], own.places])
        self.summed_into = np.r_[0, np.cumsum(np.diff(kinds, axis=0).any(axis=1))]
        self.background = np.zeros_like(self.counts)
        self.scan = self._summed(scan, own, store)

    def _summed(self, scan: Scan, own: Acquisitions, store: MutableMapping[str, np.ndarray]) -> Scan:
        assert scan.frames
        background = scan.expected_background
        members = np.split(np.arange(len(own)), np.flatnonzero(np.diff(self.summed_into)) + 1)
        first, last = ([each[end] for each in members] for end in (0, -1))
        for j, each in enumerate(members):
            total = summed_counts(scan, each.tolist())
            store.update({f"{name}-{j}": getattr(total, name) for name in _SPARSE_PARTS})
            if background:
                summed = self._summed_background(background, each.tolist())
                store.update({f"background-{j}-{i}": part for i, part in enumerate(summed)})
        start_s = scan.frames.start_s
        pooled = replace(
            scan,
            counts=Counts(
                (len(members), *scan.layout.shape),
                lambda j: SparseSinogram(*(store[f"{name}-{j}"] for name in _SPARSE_PARTS)),
            ),
            frames=Frames(start_s[first], start_s[last] - start_s[first] + scan.frames.duration_s[last]),
            background=background
            and background.with_parts(
                len(members), lambda j: tuple(store[f"background-{j}-{i}"] for i in range(background.n_parts))
            ),
            live_fraction=None,
            acquisitions=scan.acquisitions and replace(own.selected(first), frame=self.of_frame[own.frame[first]]),
            truth=None,
        )
        # The live fraction takes the dead time and the gaps between a pool's frames.
        live = np.bincount(self.summed_into, self.scales) / pooled.frame_scales
        return replace(pooled, live_fraction=np.minimum(live, 1))

    def _summed_background(self, background: Background, acquisitions: list[int]) -> Parts:
        """On the way, each one's sums in blocks are kept."""
        total: Parts = ()
        for a in acquisitions:
            parts = background.parts(a)
            total = tuple(map(np.add, total, parts)) if total else parts
            self.background[a] = self.blocks.of_lines(parts[0].sum(axis=0) if parts[0].ndim == 4 else parts[0])
        return total


def _components(images: np.ndarray, counts: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from the pools' images to their leading components, (component, pool), and the one back."""
    flat = images.reshape(len(images), -1)
    gram = (flat @ flat.T).astype(float)
    weights = np.sqrt(np.maximum(counts, 1) / np.maximum(np.diag(gram), 1e-12 * gram.max() + 1e-30))
    vectors = np.linalg.eigh(weights[:, None] * gram * weights)[1][:, ::-1][:, :rank]
    return vectors.T * weights, vectors / weights[:, None]


def _projections(pools: Pools, model: SystemModel, components: np.ndarray) -> list[np.ndarray]:
    """For each pooled acquisition, the trues per unit of scale that each component gives: (block, component)."""
    lines, found = model.projector.without_tof(), {}
    for a in dict.fromkeys(model.first_alike):
        moved = (model.in_scanner(np.broadcast_to(each, (len(model.scales), *each.shape)), a) for each in components)
        sums = [pools.blocks.of_lines(lines.forward(each) * model.factors(a)) for each in moved]
        found[a] = np.array(sums, float).T
    return [found[a] for a in model.first_alike]


def _without_noise(scores: np.ndarray, weights: np.ndarray, threshold: float) -> np.ndarray:
    """Shrink (frame, direction) scores of unit variance, whose means are `weights` x a smooth curve, and drop its mean.

    They are written in polynomials of time that are orthonormal under these weights. Each coefficient c of degree 1 or
    more is multiplied by max(1 - λ² / c², 0), for the `threshold` λ: the non-negative garrote (Breiman 1995).
    """
    n = len(scores)
    polynomials = np.linalg.qr(weights[:, None] * np.polynomial.legendre.legvander(np.linspace(-1, 1, n), n - 1))[0][
        :, 1:
    ]
    coefficients = polynomials.T @ scores
    kept = np.maximum(1 - threshold**2 / np.maximum(np.square(coefficients), 1e-30), 0)
    return polynomials @ (kept * coefficients)


def _within_pool(
    pools: Pools, own: np.ndarray, projections: list[np.ndarray], mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's level, and its departure from level x the pool's image, in components: (frame,), (frame, component).

    `own` are the pool's original acquisitions, and `mean` is its image in components. Both are weighted least squares
    on the blocks, with the pool's modelled counts as the variance. Weighted by their scales, the frames average to the
    pool's image.
    """
    summed_into, scales, frame = pools.summed_into[own], pools.scales[own], pools.frame[own] - pools.frame[own[0]]
    net, background_rate = pools.counts[own] - pools.background[own], pools.background[own].sum(axis=0) / scales.sum()
    found, expected = np.zeros((2, frame[-1] + 1, len(mean)))
    information = np.zeros((len(mean), len(mean)))
    for j in np.unique(summed_into):
        trues, chosen = projections[j] @ mean, summed_into == j
        rate = np.maximum(trues, 0) + background_rate
        weighted = projections[j] / (rate + 0.02 * rate.mean() + 1e-30)[:, None]
        np.add.at(found, frame[chosen], net[chosen] @ weighted)
        np.add.at(expected, frame[chosen], np.outer(scales[chosen], trues @ weighted))
        information += scales[chosen].sum() * projections[j].T @ weighted
    shares = np.bincount(frame, scales) / scales.sum()
    levels = np.maximum(found @ mean, 0) / np.maximum(expected @ mean, 1e-30)
    prompts = np.bincount(frame, pools.counts[own].sum(axis=1))
    if not levels.any():
        return prompts / max(prompts.sum(), 1e-30) / shares, np.zeros_like(found)

    variances, directions = np.linalg.eigh(information)
    whiten = directions / np.sqrt(np.maximum(variances, 1e-9 * variances[-1]))
    noise = np.sqrt((prompts + 1) / (prompts + 1).sum())[:, None]
    scores = (found - levels[:, None] * expected) @ whiten / noise
    levels /= shares @ levels
    departures = (
        noise
        * _without_noise(scores, shares * levels / noise[:, 0], pools.parameters.curve_threshold)
        @ whiten.T
        / shares[:, None]
    )
    departures[levels == 0] = 0
    return levels, departures - np.outer(levels, shares @ departures)


def frame_mixing(pools: Pools, model: SystemModel, images: np.ndarray, rank: int) -> np.ndarray:
    """The (frame, pool) matrix that makes the frames of the pools' `images`, which have `rank` components."""
    pool = pools.of_frame[pools.frame]
    to_components, to_pools = _components(images, np.bincount(pool, pools.counts.sum(axis=1)), rank)
    projections = _projections(pools, model, mix(to_components, images))
    matrix = np.eye(len(images))[pools.of_frame]
    for g in np.flatnonzero(np.bincount(pools.of_frame) > 1):
        levels, departures = _within_pool(pools, np.flatnonzero(pool == g), projections, to_pools[g])
        matrix[pools.of_frame == g] = levels[:, None] * matrix[pools.of_frame == g] + departures @ to_components
    return matrix
