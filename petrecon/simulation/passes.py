"""The scan of a phantom in passes over several bed positions."""

from dataclasses import replace

import numpy as np

from petrecon.corrections.attenuation import attenuation_factors
from petrecon.corrections.one_bed import seen_from
from petrecon.data import Scan, Volume
from petrecon.data.beds import covering, joined, on_beds, slice_shares
from petrecon.geometry import Frames, ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.simulation.counting import coarsened
from petrecon.simulation.one_bed import Physics, scan_of_one_bed, truth_of
from petrecon.simulation.painting import Painting
from petrecon.simulation.phantom import Phantom


def scan_of_beds(
    phantom: Phantom, physics: Physics, grid: ImageGrid, passes: Frames, rngs: list, counts: float
) -> Scan:
    """`rngs` has an entry per bed and pass. The middle bed expects its share of `counts` in the last pass.

    The truth of a slice is the mean over the beds that saw it, weighted by their sensitivity.
    """
    scanner, n = physics.layout.scanner, len(rngs) // len(passes)
    positions_mm = (np.arange(n) - (n - 1) / 2) * (scanner.n_rings // 2) * scanner.ring_spacing_mm
    spans = Frames(
        (passes.start_s[:, None] + passes.duration_s[:, None] * np.arange(n) / n).ravel(),
        np.repeat(passes.duration_s / n, n),
    )
    to_ras, long = scanner_to_ras(physics.patient_position), covering(grid, positions_mm)
    painting = Painting(phantom, long.refined((2, 2, 2)), to_ras, spans)
    truth = truth_of(phantom, painting, long, to_ras, spans, physics.nuclide)
    mu_map = Volume(coarsened(painting.mu_per_mm(), long), truth.image.affine, "1/mm", grid=long)
    scans, calibration = {}, None
    for bed in np.argsort(np.abs(positions_mm), kind="stable").tolist():
        (x, y, z), seen = phantom.centre_mm + to_ras[:3, 2] * positions_mm[bed], seen_from(long, positions_mm[bed])
        moved, own = replace(phantom, centre_mm=(x, y, z)), spans[list(range(bed, len(spans), n))]
        activity = replace(truth.image, values=truth.image.values[bed::n], frames=own, grid=seen)
        body = activity, replace(mu_map, grid=seen)
        scans[bed] = scan_of_one_bed(moved, physics, grid, own, rngs[bed::n], counts / n, None, calibration, body)
        calibration = scans[bed].calibration
    whole, beds = joined([scans[bed] for bed in range(n)])
    whole = on_beds(whole, positions_mm[beds])
    randoms = np.array([scans[bed].metadata["Simulation"]["randoms"] for bed in range(n)]).T.ravel().tolist()
    shares = np.nan_to_num(slice_shares(whole, whole.grid), nan=1 / n).astype(np.float32)[..., None, None]
    values = (shares * truth.image.values).reshape(len(passes), n, *whole.grid.shape).sum(axis=1)
    return replace(
        whole,
        mu_map=mu_map if physics.attenuation else None,
        factors=physics.efficiency() * (attenuation_factors(mu_map, physics.layout) if physics.attenuation else 1),
        metadata=whole.metadata | {"Simulation": {"arguments": None, "randoms": randoms}},
        truth=replace(truth, image=replace(truth.image, values=values, frames=whole.image_frames)),
    )
