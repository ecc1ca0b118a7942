"""Random scans of random heads, reconstructed as far as the guide finds them, with their truth."""

import itertools
from typing import NamedTuple

import numpy as np
from random_heads import activity_of, labels_on

from petrecon import Frames
from petrecon.corrections import attenuation_factors
from petrecon.data import Counts, Scan, Volume
from petrecon.data.background import Background
from petrecon.geometry import ImageGrid, Scanner, SinogramLayout
from petrecon.geometry.layout import span_segments
from petrecon.kernels.filters import mix
from petrecon.projection import Projector
from petrecon.reconstruction.guide.pixels import GuidePixels, leading_pair, pair_units
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import whiten
from petrecon.reconstruction.priors.adaptive_tv.prior import AdaptiveTv
from petrecon.reconstruction.solvers.circulant import CirculantPpxa
from petrecon.reconstruction.solvers.poisson_term import PoissonTerm
from petrecon.simulation.counting import coarsened, draw_counts

WIDTH_MM = 230


class Example(NamedTuple):
    """The iterate's leading components and their truth, (2, z, y, x) in the network's units; the facts, (z, fact)."""

    iterate: np.ndarray
    truth: np.ndarray
    facts: np.ndarray


def scanner_and_grid(is_3d: bool, rng: np.random.Generator) -> tuple[SinogramLayout, ImageGrid]:
    blur_mm = rng.triangular(3, 5, 7.5)
    bin_mm = blur_mm / rng.uniform(1.5, 2.5)
    n, has_tof = 2 * int(WIDTH_MM / bin_mm / 2) + 5, rng.uniform() < 0.15
    rings = {"n_rings": 14 if is_3d else 1, "ring_spacing_mm": 2 * bin_mm * rng.uniform(0.8, 1.2)}
    scanner = Scanner(
        name="random", n_detectors=4 * n, radius_mm=350, resolution_fwhm_mm=blur_mm, tof_fwhm_ps=400, **rings
    )
    layout = SinogramLayout(
        scanner=scanner,
        segments=span_segments(3, int(is_3d)),
        n_views=12 * round(n * rng.uniform(0.65, 1.0) / 12),
        n_bins=n,
        bin_size_mm=bin_mm,
        **({"n_tof_bins": 7, "tof_bin_ps": 350.0} if has_tof else {}),
    )
    size = bin_mm * rng.uniform(0.75 if is_3d else 0.45, 1.25)
    shape = (2 * scanner.n_rings - 1, *[int(WIDTH_MM / size)] * 2)
    return layout, ImageGrid(shape, (scanner.ring_spacing_mm / 2, size, size))


def random_scan(head: Volume, is_3d: bool, rng: np.random.Generator) -> tuple[Scan, np.ndarray]:
    """A scan of one to three frames, and its true activity, (frame, z, y, x). The counts come from a finer grid."""
    layout, grid = scanner_and_grid(is_3d, rng)
    fine, n_frames = grid.refined((1 + is_3d, 2, 2)), int(rng.choice([1, 2, 3], p=[0.25, 0.55, 0.2]))
    early = np.exp(rng.uniform(*np.log([0.003, 0.3])))
    shares = np.r_[early, (1 - early) * rng.dirichlet([5] * (n_frames - 1))] if n_frames > 1 else np.ones(1)
    labels = labels_on(head, fine, rng)
    activity = activity_of(labels, fine, shares, rng) * fine.disc(grid.radius_mm - grid.voxel_size_mm[2])
    mu = coarsened(np.float32(0.0096) * ((labels > 0) | (activity[-1] > 0.05)), grid)
    mu_map = Volume(mu, grid.affine(np.eye(4)), "1/mm", grid=grid)
    factors, sensitivity = attenuation_factors(mu_map, layout), Projector(layout.without_tof(), grid).adjoint
    per_plane = np.exp(rng.uniform(*np.log([5e4, 1.5e7] if is_3d else [2e5, 4e7])))
    trues = per_plane * grid.shape[0] * shares
    seen = sensitivity(factors)
    for frame, wanted in zip(activity, trues):
        frame *= wanted / np.vdot(seen, coarsened(frame, grid))
    randoms = np.multiply.outer(rng.uniform(0.05, 0.7) * trues / factors.size, np.ones(factors.shape))
    background = Background.for_tof_bins(randoms.astype(np.float32), layout.n_tof_bins)
    projector = Projector(layout, fine, psf_fwhm_mm=layout.scanner.blur_fwhm_mm)
    drawn = draw_counts(projector, activity, factors, background, [rng] * n_frames)
    scan = Scan(
        counts=Counts((n_frames, *layout.shape), drawn.__getitem__),
        layout=layout,
        frames=Frames.parse(f"{n_frames}x1"),
        factors=factors,
        background=background,
        grid=grid,
        mu_map=mu_map,
    )
    return scan, np.stack([coarsened(frame, grid) / scale for frame, scale in zip(activity, scan.frame_scales)])


def example(head: Volume, is_3d: bool, rng: np.random.Generator) -> Example:
    """The PSF is a little off, as on a real scanner, and the strength is one that the search might have found."""
    scan, truth = random_scan(head, is_3d, rng)
    psf_fwhm_mm, strength = scan.layout.scanner.blur_fwhm_mm * rng.uniform(0.88, 1.06), rng.lognormal(-0.4, 0.35)
    data, _ = likelihood_of(scan, scan.grid, psf_fwhm_mm, voxel_means=True)
    pilot = pilot_image(data)
    whitening = whiten(data, pilot)
    prior = AdaptiveTv(learn_basis(pilot, whitening), whitening, scan.grid, strength, None, DEFAULTS)
    solver = CirculantPpxa(PoissonTerm(data, whitening), prior, pilot, None)
    solver.start()
    x, _ = next(itertools.islice(solver.steps(), DEFAULTS.guide_at - 1, None))
    pixels = GuidePixels(scan.grid, whitening, data.sensitivity.mean(axis=0))
    pairs = leading_pair(x), leading_pair(mix(prior.basis.T / whitening.noise, np.float32(truth)))
    units = pair_units(pairs[0], whitening)
    iterate, wanted = (pixels.from_grid(each / units).astype(np.float16) for each in pairs)
    return Example(iterate, wanted, pixels.facts(units[0].item(), strength))
