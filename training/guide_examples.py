"""Random scans of real heads, with their truth, to train the guide on.

Everything that the network should not rely on is drawn at random: the tissues' contrasts, the head's pose and size,
lesions and defects, the scanner's sampling and blur, and the counts. Some heads are smooth, and some are plain shapes.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from petrecon.corrections import attenuation_factors
from petrecon.data import Counts, Scan, Volume
from petrecon.data.background import Background
from petrecon.geometry import ImageGrid, Scanner, SinogramLayout
from petrecon.geometry.layout import span_segments
from petrecon.projection import Projector
from petrecon.reconstruction.guide.inputs import GuideInputs
from petrecon.simulation.counting import coarsened, draw_counts

# FreeSurfer's labels, and those of its charm atlas outside the brain.
CORTEX, WHITE, FLUID = (
    (3, 42),
    (2, 7, 25, 41, 46, 57, 77, 85, 251, 252, 253, 254, 255, 530),
    (4, 5, 14, 15, 24, 43, 44, 520),
)
NUCLEI = ((8, 47), (10, 49), (13, 52), (17, 18, 53, 54), (16, 28, 60, 512))
STRIATUM, SKULL, VESSELS = (11, 12, 26, 50, 51, 58), (165, 515, 516), (502, 514)
WIDTH_MM = 230


def scanner_and_grid(rng, is_3d):
    blur_mm = rng.uniform(3, 7.5)
    bin_mm = blur_mm / rng.uniform(1.5, 2.7)
    n, has_tof = 2 * int(WIDTH_MM / bin_mm / 2) + 5, rng.uniform() < 0.15
    rings = {"n_rings": 6 if is_3d else 1, "ring_spacing_mm": 2 * bin_mm * rng.uniform(0.8, 1.2)}
    scanner = Scanner(
        name="random", n_detectors=4 * n, radius_mm=350, resolution_fwhm_mm=blur_mm, tof_fwhm_ps=400, **rings
    )
    layout = SinogramLayout(
        scanner=scanner,
        segments=span_segments(3, int(is_3d)),
        n_views=12 * round(n * rng.uniform(0.7, 1.1) / 12),
        n_bins=n,
        bin_size_mm=bin_mm,
        **({"n_tof_bins": 7, "tof_bin_ps": 350.0} if has_tof else {}),
    )
    size = bin_mm * rng.uniform(0.7, 1.25)
    return layout, ImageGrid(
        (2 * scanner.n_rings - 1, *[int(WIDTH_MM / size)] * 2), (scanner.ring_spacing_mm / 2, size, size)
    )


def labels_on(head, grid, rng):
    """The head turned, scaled, perhaps mirrored, and cut at a random height."""
    brain = np.argwhere(np.isin(head.values[::4, ::4, ::4], CORTEX)).mean(axis=0)[::-1] * 4
    turn = Rotation.from_euler("xyz", rng.normal(0, [10, 5, 6]), degrees=True).as_matrix()
    to_head = np.eye(4)
    to_head[:3, :3] = turn * rng.uniform(0.92, 1.1, 3) * [rng.choice([-1, 1]), rng.choice([-1, 1]), rng.choice([-1, 1])]
    to_head[:3, 3] = (head.affine @ [*brain, 1])[:3] + [*rng.normal(0, 3, 2), rng.triangular(-70, -5, 65)]
    return head.resampled(to_head @ grid.affine(np.eye(4)), grid.shape, labels=True)


def tissue_values(rng):
    """By label, over the cortex's: from FDG and receptor tracers to amyloid's bright white matter."""
    kind = rng.choice(["grey", "striatum", "any"], p=[0.45, 0.3, 0.25])
    values = np.full(1000, rng.uniform(0.1, 0.4) * (2 if kind == "any" else 1))
    values[0], values[list(CORTEX)], values[list(FLUID)] = 0, 1, rng.uniform(0, 0.15) ** 2 * 6
    values[list(WHITE)] = {
        "grey": rng.uniform(0.25, 0.65),
        "striatum": rng.uniform(0.45, 0.95),
        "any": rng.uniform(0.3, 1.8),
    }[kind]
    for group in NUCLEI:
        values[list(group)] = rng.lognormal(-0.08, 0.45 if kind == "any" else 0.2)
    values[list(STRIATUM)] = rng.uniform(1.5, 4.5) if kind == "striatum" else rng.lognormal(0.1, 0.2)
    values[list(SKULL)], values[list(VESSELS)] = rng.uniform(0.02, 0.25), rng.lognormal(-0.2, 0.6)
    return values.astype(np.float32)


def smooth_field(grid, rng, width_mm):
    """Of unit variance."""
    z, y, x = np.ix_(*(grid.axis_mm(axis).astype(np.float32) for axis in range(3)))
    waves = (
        np.cos(k[0] * z + k[1] * y + k[2] * x + 7 * k[3] * width_mm)
        for k in (rng.normal(size=(6, 4)) / width_mm).astype("f4")
    )
    return sum(waves) / np.float32(3**0.5)


def activity_of(labels, grid, rng):
    activity, size = tissue_values(rng)[labels], grid.voxel_size_mm
    z, y, x = np.ix_(*(grid.axis_mm(axis).astype(np.float32) for axis in range(3)))
    if (style := rng.uniform()) < 0.06:  # a plain shape
        activity = np.float32(np.hypot(x / rng.uniform(60, 100), y / rng.uniform(60, 100)) + 0 * z < 1)
    else:
        activity *= np.exp(rng.uniform(0, 0.15) * smooth_field(grid, rng, 25))
        deficit = smooth_field(grid, rng, 18) > 1.2
        activity *= 1 - np.float32(rng.uniform(0, 0.5) * rng.integers(2)) * (deficit & np.isin(labels, CORTEX))
        if style < 0.16:  # as smooth as a template
            activity = ndimage.gaussian_filter(activity, rng.uniform(1.5, 5) / np.array(size), mode="nearest")
    places = np.argwhere((activity > 0.15) & ((labels < 100) | (style < 0.06)))
    for place in (
        places[rng.integers(len(places), size=rng.poisson(3 + 3 * (grid.shape[0] > 1)))] if len(places) else ()
    ):
        radii = np.exp(rng.uniform(np.log(2.5), np.log(11))) * rng.uniform(0.8, 1.25, 3)
        inside = sum(((axis - axis.flat[i]) / r) ** 2 for axis, i, r in zip((z, y, x), place, radii)) < 1
        gain = rng.uniform(0, 0.7) if rng.uniform() < 0.5 else rng.uniform(1.3, 4)
        activity[inside] = gain * (activity[inside] if rng.uniform() < 0.4 else activity[tuple(place)])
    return activity


def example(head, rng, is_3d):
    """The network's channels and the truth, (plane, channel + 1, y, x), and its facts; or None if there is no head."""
    layout, grid = scanner_and_grid(rng, is_3d)
    fine = grid.refined((1 + is_3d, 2, 2))
    labels = labels_on(head, fine, rng)
    activity = activity_of(labels, fine, rng) * fine.disc(grid.radius_mm - grid.voxel_size_mm[2])
    if (activity > 0.1).mean() < 0.05:
        return None
    mu = coarsened(np.float32(0.0096) * ((labels > 0) | (activity > 0.05)), grid)
    mu_map, blur_mm = Volume(mu, grid.affine(np.eye(4)), "1/mm", grid=grid), layout.scanner.blur_fwhm_mm
    factors, truth = attenuation_factors(mu_map, layout), coarsened(activity, grid)
    trues = np.vdot(Projector(layout.without_tof(), grid).adjoint(factors), truth)
    per_plane = np.exp(rng.uniform(np.log(4e4), np.log(8e6) if is_3d else np.log(3e7)))
    scale, shape = per_plane * grid.shape[0] / trues, (1, *factors.shape)
    randoms = np.full(shape, rng.uniform(0, 0.6) * scale * trues / factors.size, np.float32)
    background = Background.for_tof_bins(randoms, layout.n_tof_bins)
    drawn = draw_counts(
        Projector(layout, fine, psf_fwhm_mm=blur_mm), np.float32(scale) * activity[None], factors, background, [rng]
    )
    scan = Scan(
        counts=Counts((1, *layout.shape), drawn.__getitem__),
        layout=layout,
        factors=factors,
        background=background,
        grid=grid,
        mu_map=mu_map,
    )
    inputs = GuideInputs(scan, grid, blur_mm * rng.uniform(0.85, 1.08))
    wanted = inputs.in_pixels(np.float32(scale / inputs.level) * truth[None])[0]
    planes = [
        np.concatenate([inputs.channels(z), wanted[z, None]]) for z in range(2 * is_3d, grid.shape[0] - 2 * is_3d)
    ]
    return np.clip(planes, -1, 60).astype(np.float16), inputs.facts
