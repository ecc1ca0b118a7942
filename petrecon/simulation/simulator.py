"""From a phantom and a scanner to a scan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from petrecon.data import Motion, Scan
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.errors import InputError, require_non_negative, require_positive
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ScannerModel, load_scanner
from petrecon.kernels.compiling import using_threads
from petrecon.simulation.movement import motion_of
from petrecon.simulation.one_bed import Physics, scan_of_one_bed
from petrecon.simulation.passes import scan_of_beds
from petrecon.simulation.phantom import Phantom, load_phantom
from petrecon.simulation.stored_phantom import phantom_as_arrays

_MAX_COUNTS, _MAX_BEDS = 1e13, 20


def simulate(
    phantom: Phantom | PathLike,
    scanner: ScannerModel | PathLike = "hrplus-2d",
    *,
    counts: float | None = None,
    seed: int = 0,
    frames: Frames | str | None = None,
    nuclide: str | None = None,
    extras: Sequence[str] = (),
    attenuation: bool = True,
    randoms_fraction: float = 0.1,
    scatter: bool = False,
    crystal_variation: float = 0.0,
    tof: bool = True,
    noise: bool = True,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    patient_position: str = "HFS",
    labels: PathLike | None = None,
    motion: Motion | PathLike | None = None,
    threads: int | None = None,
    beds: int = 1,
) -> Scan:
    """Simulate a calibrated scan, with its truth. The data come from a grid twice as fine as the scan's own.

    Parameters
    ----------
    phantom, scanner : objects, shipped names or TOML files.
    counts : expected prompts in the last frame; by default a million for one ring and 20 million otherwise.
    frames, nuclide : in place of the phantom's. `extras` names optional regions to turn on.
    randoms_fraction : of the prompts in every frame.
    scatter : add single and multiple scatter, computed from the activity and the μ-map.
    crystal_variation : crystal efficiencies are drawn evenly within this much of 1.
    tof : use the scanner's TOF bins, if it has any.
    noise : draw Poisson counts from `seed`; otherwise the counts are their means.
    voxel_size_mm, fov_mm : the grid of the truth, which is the scan's default grid.
    labels : a label map in place of the phantom's own, such as a subject's FreeSurfer segmentation for "head-fdg".
    motion : a table of poses, or "realistic" for a random trace from `seed`, or "realistic:N" from the seed N;
        or "breathing" or "creep", for a body, with ":MM" for another size than 15 or 10 mm. The
        truth and the μ-map are in the pose of no motion. If a frame holds several poses, the scan keeps its events.
    beds : each frame is a pass over so many bed positions, which overlap by half and share its time and `counts`.

    Examples
    --------
    >>> scan = simulate("brain-fdg", "prt-1-2d", counts=1e5, frames="2x60,1x600", voxel_size_mm=6)
    >>> scan.n_frames, round(float(scan.counts.totals[-1]), -4)
    (3, 100000.0)
    """
    recipe = {name: value for name, value in locals().items() if name not in ("threads", "scanner", "labels")}
    is_shipped = isinstance(phantom, str) and not (labels or Path(phantom).is_file())
    phantom = phantom if isinstance(phantom, Phantom) else load_phantom(phantom, extras=list(extras), labels=labels)
    model = scanner if isinstance(scanner, ScannerModel) else load_scanner(scanner)
    layout = model.layout if tof else model.layout.without_tof()
    is_3d = layout.scanner.n_rings > 1
    counts = (2e7 if is_3d else 1e6) if counts is None else counts
    require_positive(counts=counts)
    require_non_negative(randoms_fraction=randoms_fraction, crystal_variation=crystal_variation, seed=seed)
    if max(randoms_fraction, crystal_variation) >= 1 or counts > _MAX_COUNTS:
        raise InputError(
            f"the randoms fraction and crystal variation must be below 1, and counts below {_MAX_COUNTS:g}"
        )
    frames = Frames.parse(frames) if isinstance(frames, str) else frames or phantom.frames
    isotope = find_nuclide(nuclide or phantom.nuclide)
    wide_enough = phantom.fov_mm if (phantom.fov_mm or 0) > 2 * model.grid.radius_mm else None
    grid = model.grid.resized(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm or wide_enough)
    physics = Physics(
        layout, isotope, patient_position, attenuation, scatter, randoms_fraction, crystal_variation, model.crystals
    )
    if beds != 1 and (motion is not None or not is_3d or not 1 <= beds <= _MAX_BEDS):
        raise InputError(f"--beds takes 1 to {_MAX_BEDS}, with a 3D scanner and without --motion; change one of them")
    trace = None if motion is None else motion_of(motion, frames, seed, in_plane=not is_3d)
    rngs = [np.random.default_rng([seed, a]) if noise else None for a in range(len(frames) * beds)]
    with using_threads(threads):
        if beds > 1:
            scan = scan_of_beds(phantom, physics, grid, frames, rngs, counts)
        else:
            scan = scan_of_one_bed(phantom, physics, grid, frames, rngs, counts, trace)
    # The scan stands alone: its scanner, poses and any phantom of the user's own are in it, and no file is named.
    recipe |= {"phantom": recipe["phantom"] if is_shipped else None, "extras": list(extras)}
    recipe["frames"] = [frames.start_s.tolist(), frames.duration_s.tolist()]
    recipe["motion"] = motion if str(motion).partition(":")[0] in ("realistic", "breathing", "creep") else None
    scan.metadata["Simulation"]["arguments"] = recipe
    return replace(
        scan, truth=scan.truth and replace(scan.truth, phantom={} if is_shipped else phantom_as_arrays(phantom))
    )
