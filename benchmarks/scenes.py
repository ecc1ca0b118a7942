"""Seeded random scenes for the quality benchmark. Even seeds and heads 1 to 6 were tuned on; odd seeds are reported.

A seed draws the scanner, the counts over a hundredfold range, the rate constants, the slice and the lesions. The data
are blurred along the sinogram, more so far from the axis, and not by the reconstruction's own model.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from heads import head
from scipy import ndimage

import petrecon
from petrecon.geometry import load_scanner
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_taps
from petrecon.kinetics import feng_blood
from petrecon.simulation import load_phantom
from petrecon.simulation.phantom import Region
from petrecon.simulation.shapes import Shape

STATIC, USUAL, FEW = "0x3000,1x600", "4x30,3x60,2x150,4x300,3x600", "2x60,2x240,2x600,2x900"
HOT_ORGANS, HOT_MARGIN_MM = ("bladder", "kidney"), 15
RANDOMS = 0.2


@dataclass(frozen=True)
class Kind:
    """`counts` is the middle of the range: the trues of the whole scan, but for those from a hot organ."""

    body: str
    frames: str
    counts: float
    is_3d: bool = False


KINDS = {
    "head-fdg": Kind("head-fdg", USUAL, 5e6),
    "head-raclopride": Kind("head-raclopride", USUAL, 3e6),
    "head-160": Kind("head-fdg", "60x5,60x15,40x60", 5e6),
    "head-3": Kind("head-fdg", "1x300,1x900,1x2400", 3e6),
    "torso": Kind("torso", USUAL, 5e6),
    "pelvis": Kind("pelvis", USUAL, 3e6),
    "mouse": Kind("mouse", USUAL, 1e6),
    "bolus": Kind("bolus", "24x2,4x15,4x60", 1e6),
    "static-head": Kind("head-fdg", STATIC, 1e6),
    "static-torso": Kind("torso", STATIC, 1e6),
    "static-pelvis": Kind("pelvis", STATIC, 5e5),
    "head-3d": Kind("head-fdg", FEW, 2e7, is_3d=True),
    "pelvis-3d": Kind("pelvis", FEW, 2e7, is_3d=True),
    "static-head-3d": Kind("head-fdg", STATIC, 1e7, is_3d=True),
}


def scanner(width_mm, blur_mm, *, rings=1, tof=False):
    """A made-up scanner for an object so wide, with about 1.8 bins per FWHM of its blur."""
    bin_mm = round(blur_mm / 1.8, 2)
    n = 8 * int(np.ceil(width_mm / bin_mm / 8))
    text = f"""name = "benchmark"
    [detector]
    rings = {rings}
    detectors_per_ring = {3 * n}
    radius_mm = {1.1 * width_mm}
    ring_spacing_mm = {2 * bin_mm}
    resolution_fwhm_mm = {blur_mm}
    {"tof_fwhm_ps = 500" * tof}
    [sinogram]
    bins = {n}
    views = {3 * n // 4}
    arc_corrected = true
    bin_size_mm = {bin_mm}
    span = {1 if rings == 1 else 5}
    max_ring_difference = {min(rings - 1, 7)}
    {f"tof_bins = {2 * int(width_mm / 120) + 3}" * tof}
    {"tof_bin_ps = 400" * tof}
    [image]
    pixels = {n}
    pixel_size_mm = {bin_mm}
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scanner.toml")).write_text(text)
        return load_scanner(path)


def ball(name, centre_mm, diameter_mm, **values):
    return Region(name=name, shapes=(Shape("ellipsoid", tuple(centre_mm), (diameter_mm / 2,) * 3),), **values)


def expected(phantom, model, counts, *, hot=()):
    """The mean counts, with `counts` trues from all but the regions `hot`. The labels keep away from those."""
    sharp = replace(model, layout=replace(model.layout, scanner=replace(model.scanner, resolution_fwhm_mm=0.0)))
    scan = petrecon.simulate(replace(phantom, fov_mm=None), sharp, noise=False, randoms_fraction=0, counts=1e6)
    truth, blur_mm, labels = scan.truth, model.scanner.blur_fwhm_mm, scan.truth.labels
    is_hot = np.isin(labels.values, [label for label, name in labels.names.items() if name in hot])
    by_voxel = np.tensordot(scan.frame_scales, truth.image.values, 1)
    gain = counts / scan.counts.totals.sum() * by_voxel.sum() / by_voxel[~is_hot].sum()
    factors = np.asarray(scan.factors)
    trues = gain * factors * _blurred(np.asarray(scan.counts) / factors, scan.layout, blur_mm)
    randoms = RANDOMS / (1 - RANDOMS) * trues.reshape(len(trues), -1).mean(axis=1)
    background = (np.ones(trues.shape).T * randoms).T
    if is_hot.any():
        margin_mm = HOT_MARGIN_MM * min(blur_mm / 4, 1)
        is_far = ndimage.distance_transform_edt(~is_hot, labels.voxel_size_mm) > margin_mm
        truth = replace(truth, labels=replace(labels, values=labels.values * is_far))
    return replace(
        scan,
        layout=model.layout,
        counts=trues + background,
        background=background,
        calibration=float(scan.calibration / gain),
        psf_fwhm_mm=blur_mm,
        corrections=(*scan.corrections, "randoms"),
        truth=truth,
    )


def measured(phantom, model, counts, rng, *, hot=()):
    mean = expected(phantom, model, counts, hot=hot)
    return replace(mean, counts=rng.poisson(np.asarray(mean.counts)))


def _blurred(lines, layout, blur_mm):
    """Along the bins by 0.95 to 1.3 times the FWHM, from the axis to the rim; and along each segment's planes."""
    radial_mm = layout.radial_mm()
    sigma_mm = blur_mm / FWHM_PER_SIGMA * np.hypot(0.95, 0.9 * radial_mm / radial_mm.max())
    matrix = np.exp(-0.5 * ((radial_mm[:, None] - radial_mm) / sigma_mm[:, None]) ** 2)
    lines = lines @ (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)
    if layout.n_planes > 1:
        taps = gaussian_taps(blur_mm / FWHM_PER_SIGMA / (layout.scanner.ring_spacing_mm / 2))
        for segment in np.unique(layout.plane_segment):
            own = np.s_[..., layout.plane_segment == segment, :, :]
            lines[own] = ndimage.correlate1d(lines[own], np.r_[taps[:0:-1], taps], axis=-3, mode="nearest")
    return lines


def _mouse(rng):
    def organ(name, centre_mm, half_sizes_mm, **values):
        return Region(name=name, shapes=(Shape("ellipsoid", (*centre_mm, 0), (*half_sizes_mm, 20)),), **values)

    return (
        organ("muscle", (0, 0), (14, 11), K1=0.05, k2=0.3, k3=0.02, vB=0.03, variation=0.1),
        organ("liver", (5, 3), (6, 5), K1=0.7, k2=0.9, k3=0.01, vB=0.15),
        organ("kidney", (-7, -3), (2.5, 3.5), K1=1.2, k2=0.4, k3=0.1, k4=0.02, vB=0.1),
        organ("artery", (0, -4), (1.2, 1.2), vB=1.0),
        organ("tumour", (rng.uniform(6, 8), -5.5), (2.2, 1.8), K1=0.15, k2=0.3, k3=0.08, vB=0.05),
        organ("gut", (-5, 5), (3, 2), K1=0.3, k2=0.5, k3=0.04, vB=0.05),
    )


def _bolus(rng):
    """A limb with a winding vessel, along which the bolus takes 25 s."""
    limb = Region(name="muscle", shapes=(Shape("cylinder", (0, 0, 0), (100, 70, 200)),), K1=0.08, k2=0.3, vB=0.04)
    phase, along = rng.uniform(0, 6), np.linspace(0, 1, 40)
    vessel = [
        ball(f"vessel-{i}", (160 * (s - 0.5), 22 * np.sin(6 * s + phase), 0), 12, vB=1.0, delay_s=25 * s)
        for i, s in enumerate(along)
    ]
    return (limb, ball("gland", (10, 48, 0), 26, K1=0.5, k2=0.4, vB=0.08, delay_s=10), *vessel)


def phantom_of(kind, seed, rng):
    """With its width in mm, and the range of blurs of the scanners that it may lie in."""
    blurs_mm = (5.5, 6.5) if kind.is_3d else (3.8, 5.5)
    if kind.body.startswith("head"):
        phantom = load_phantom(kind.body, labels=head(1 + 6 * (seed % 2) + int(rng.integers(6))))
        phantom = replace(phantom, centre_mm=np.add(phantom.centre_mm, (0, 0, rng.uniform(-8, 12))))
        spot = np.add(phantom.centre_mm, (rng.choice([-25, 25]), rng.uniform(-40, 40), 0))
        lesion = ball("lesion", spot, rng.uniform(10, 18), K1=0.13, k2=0.15, k3=rng.uniform(0.01, 0.12), vB=0.06)
        return replace(phantom, regions=(*phantom.regions, lesion)), 250, blurs_mm
    if kind.body in ("mouse", "bolus"):
        bare = replace(load_phantom("torso"), regions=(_mouse if kind.body == "mouse" else _bolus)(rng))
        sharp = feng_blood(600, amplitudes_bq_per_ml=(2e7, 2e4, 2e4), rates_per_min=(18, 0.12, 0.01), delay_s=4)
        return (bare, 40, (1.0, 1.5)) if kind.body == "mouse" else (replace(bare, blood=sharp), 240, blurs_mm)
    phantom = replace(load_phantom(kind.body), centre_mm=(*rng.uniform(-5, 5, 2), rng.uniform(-3, 3)))
    return phantom, 390, (7.5, 8.5) if kind.is_3d else (5.0, 6.5)


def with_bladder_at(phantom, ratio):
    """The bladder holds `ratio` times the muscle's activity in the last frame."""
    curves = petrecon.simulate(phantom, scanner(400, 18), noise=False).truth
    last = {
        name: np.median(curves.image.values[-1][curves.labels.values == n] if n in curves.labels.values else 0)
        for n, name in curves.labels.names.items()
    }
    gain = float(ratio * last["muscle"] / last["bladder"])
    return replace(
        phantom, regions=tuple(replace(r, K1=r.K1 * gain) if r.name == "bladder" else r for r in phantom.regions)
    )


def scene(name, seed):
    """The scan, and a few words on it. Each half's first three seeds take a third of the count range each."""
    kind, number = KINDS[name], list(KINDS).index(name)
    rng = np.random.default_rng([number, seed])
    phantom, width_mm, blurs_mm = phantom_of(kind, seed, rng)
    varied = (
        replace(r, **{k: getattr(r, k) * rng.lognormal(0, 0.15) for k in ("K1", "k2", "k3")}) for r in phantom.regions
    )
    phantom = replace(phantom, regions=tuple(varied), frames=petrecon.Frames.parse(kind.frames))
    third = (seed // 2 + number) % 3
    counts = kind.counts * 10 ** ((third + rng.uniform()) * 2 / 3 - 1)
    tof = kind.body != "mouse" and name != "head-160" and (seed // 2 + number // 2) % 3 == 0
    words = [f"{counts / 1e6:.2g} M", *["TOF"] * tof]
    if kind.body == "pelvis":
        ratio = (50, 200, 500)[(seed // 2 + number + 2) % 3]
        phantom, words = with_bladder_at(phantom, ratio), [*words, f"{ratio}:1"]
    model = scanner(width_mm, round(rng.uniform(*blurs_mm), 1), rings=10 if kind.is_3d else 1, tof=tof)
    scan = measured(phantom, model, counts, rng, hot=HOT_ORGANS)
    return replace(scan, metadata=scan.metadata | {"Scene": ", ".join(words)})


def lesion_scene(diameters_mm, frames, counts, seed, *, is_3d=False, draw=0):
    """A body of 26 x 20 cm with lesions on a ring, at about 4:1 in the last frame, named by their diameters."""
    rng = np.random.default_rng([100, seed])
    body = Region(
        name="body", shapes=(Shape("cylinder", (0, 0, 0), (130, 100, 200)),), K1=0.06, k2=0.3, k3=0.03, vB=0.04
    )
    angles = rng.uniform(0, 6) + np.arange(len(diameters_mm)) * 2 * np.pi / len(diameters_mm)
    lesions = [
        ball(f"{size} mm, {i}", (75 * np.cos(angle), 55 * np.sin(angle), 0), size, K1=0.13, k2=0.3, k3=0.08, vB=0.05)
        for i, (size, angle) in enumerate(zip(diameters_mm, angles))
    ]
    phantom = replace(load_phantom("torso"), regions=(body, *lesions), frames=petrecon.Frames.parse(frames))
    model = scanner(280, 5.5 if is_3d else round(rng.uniform(4, 5), 1), rings=8 if is_3d else 1)
    return measured(phantom, model, counts, np.random.default_rng([seed, draw]))
