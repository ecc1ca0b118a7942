"""A scan's whole way to its image."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage, Scan, Volume
from petrecon.data.dispersion import in_counts
from petrecon.data.resampling import bootstrapped
from petrecon.errors import collected_warnings, warn
from petrecon.files.publishing import using_scratch
from petrecon.kernels.compiling import using_threads
from petrecon.reconstruction import record
from petrecon.reconstruction.correcting import corrected
from petrecon.reconstruction.grouping import fewest_pools, pooled, unpooled, with_poses
from petrecon.reconstruction.likelihood.system_model import padded_grid
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome
from petrecon.reconstruction.motion.bodies import stored_fields
from petrecon.reconstruction.motion.poses import RECORD
from petrecon.reconstruction.outside_fov import is_shorter_than_scanner, with_surroundings
from petrecon.reconstruction.running import planned, run_method
from petrecon.reconstruction.runtime.storage import Storage
from petrecon.reconstruction.settings import Resources, Settings
from petrecon.reconstruction.validation import check_settings


def reconstructed(given: Scan, settings: Settings, resources: Resources, frames: list[int] | None) -> DynamicImage:
    """The image of these `frames`, or of all. The default method's own stages are in `methods.ppxa`."""
    check_settings(given, settings)
    method = METHODS[settings.method]
    with using_threads(resources.threads), using_scratch(resources.scratch), ExitStack() as stack:
        planned(fewest_pools(given, settings, frames), given, settings, resources)  # refuses what cannot fit
        messages = stack.enter_context(collected_warnings())
        scan = in_counts(given, by_bin="strength" in method.options)
        scan = with_poses(scan, settings, resources)  # from all frames, since the first are in the μ-map's pose
        scan = scan.select_frames(frames) if frames else scan
        scan, is_cropped = corrected(scan, settings, resources.memory)
        if settings.choices.bootstrap_seed is not None:
            scan = bootstrapped(scan, settings.choices.bootstrap_seed)
        if not scan.counts.totals.any():
            warn("the scan has no counts, so the image is zero")
            zeros = np.zeros((len(scan.image_frames or [None]), *settings.grid.shape), np.float32)
            return _image(
                scan,
                settings,
                Outcome(zeros, {}, zeros if settings.method == "ppxa" else None),
                slice(None),
                messages,
                frames,
            )

        pools = pooled(scan, settings, stack)
        solved = pools.scan if pools else scan
        padded, planes = _on_padded_grid(solved, settings, pools.of_frame if pools else slice(None))
        storage = Storage(stack, planned(solved, given, padded, resources), resources)
        is_cropped = method.is_iterative and (is_cropped or is_shorter_than_scanner(scan, padded.grid))
        if is_cropped:
            solved = with_surroundings(solved, padded.grid, storage)
        outcome, model = run_method(solved, padded, storage, resources)
        if pools and model:
            outcome = unpooled(outcome, pools, model, scan, padded, storage, is_cropped=is_cropped)
        return _image(scan, settings, outcome, planes, messages, frames)


def _on_padded_grid(scan: Scan, settings: Settings, of_frame: np.ndarray | slice) -> tuple[Settings, slice]:
    """The settings with the planes that motion brings into view, and where the grid's own planes then are.

    A user's callback still sees the grid's own planes, and a frame's pool `of_frame` in its place. A user's own terms
    are made for the grid as it is; its end planes then stand for what lies beyond them.
    """
    grid, planes = padded_grid(scan, settings.grid)
    if settings.own_terms:
        grid, planes = settings.grid, slice(None)
    if callback := settings.callback:
        settings = replace(settings, callback=lambda iteration, images: callback(iteration, images[of_frame, planes]))
    return replace(settings, grid=grid), planes


def _image(
    scan: Scan, settings: Settings, outcome: Outcome, planes: slice, messages: list[str], frames: list[int] | None
) -> DynamicImage:
    metadata = record.metadata(scan, settings, outcome, messages, frames)
    image = scan.image(np.ascontiguousarray(outcome.images[:, planes]), settings.grid, metadata)
    image = replace(image, fields=stored_fields(scan, scan.metadata.get(RECORD, {})))
    if outcome.guide is not None:
        image = replace(image, guide=Volume(outcome.guide[planes], image.affine, grid=image.grid))
    if outcome.debiased is not None and settings.subspace is None:
        image = image.with_debiased(np.ascontiguousarray(outcome.debiased[:, planes]))
    return image
