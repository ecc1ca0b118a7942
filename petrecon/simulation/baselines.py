"""The settings of a baseline method that give the lowest error against the truth."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Scan, Truth
from petrecon.kernels.filters import gaussian_blur, mix
from petrecon.reconstruction import reconstruct
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.pca_em import WIDTHS_CELLS, filtered, principal_components
from petrecon.reconstruction.resolution import Resolution
from petrecon.simulation.scores import frame_mse, summary_mse

_STRENGTH_STEP, _MOST_STEPS = 1.7, 10

Candidate = tuple[float, np.ndarray, dict[str, Any]]  # the error, the image's values, and the options that gave them


def _error(values: np.ndarray, scan: Scan, truth: Truth) -> float:
    return summary_mse(frame_mse(scan.image(values, scan.grid), truth), truth)


def _best_filter(values: np.ndarray, scan: Scan, truth: Truth) -> Candidate:
    """One Gaussian for the whole scan, widened in steps of a quarter of a bin for as long as the error falls."""
    best: Candidate = (np.inf, values, {})
    for fwhm_mm in np.arange(60) * (round(scan.layout.central_bin_mm / 4, 1) or 0.1):
        smooth = gaussian_blur(values, fwhm_mm, scan.grid.voxel_size_mm)
        if (error := _error(smooth, scan, truth)) > 1.001 * best[0]:
            break
        best = min(best, (error, smooth, {"filter_fwhm_mm": round(float(fwhm_mm), 2)}), key=lambda each: each[0])
    return best


def _best_component_filters(values: np.ndarray, scan: Scan, truth: Truth) -> Candidate:
    """Each principal component gets the Gaussian that brings it nearest to the truth's share of it."""
    components, to_frames = principal_components(values, scan)
    inside, grid = truth.labels.values > 0, scan.grid
    targets = np.linalg.solve(to_frames, truth.image.values[:, inside])
    on_offer = np.round(WIDTHS_CELLS * Resolution.of(scan.layout, grid, scan.psf_fwhm_mm).cell_mm, 2)
    widths_mm: list[float] = []
    for component, target in zip(components, targets):
        errors = [np.square(filtered(component, each, grid)[inside] - target).sum() for each in on_offer[:-1]]
        if len(widths_mm) > 1 and min(errors) > 0.97 * np.square(target).sum():
            break  # this one holds no signal, and so do the later ones
        widths_mm.append(float(on_offer[np.argmin(errors)]))
    kept = np.stack([filtered(each, fwhm_mm, grid) for each, fwhm_mm in zip(components, widths_mm)])
    images = np.maximum(mix(to_frames[:, : len(kept)], kept), 0)
    return _error(images, scan, truth), images, {"component_filters_mm": widths_mm}


def _best_strength(scan: Scan, truth: Truth, method: str, options: dict[str, Any]) -> tuple[DynamicImage, float]:
    """Go down, or else up, in steps for as long as the error falls."""

    @cache
    def trial(steps: int) -> tuple[float, DynamicImage, float]:
        strength = float(f"{_STRENGTH_STEP**steps:.3g}")
        image = reconstruct(scan, method, strength=strength, **options)
        return _error(image.values, scan, truth), image, strength

    best = 0
    for direction in (-1, 1):
        while 0 <= best * direction < _MOST_STEPS and trial(best + direction)[0] < trial(best)[0]:
            best += direction
    return trial(best)[1:]


def best_on_truth(scan: Scan, truth: Truth, method: str, **options: Any) -> tuple[DynamicImage, dict[str, Any]]:
    """A baseline at its lowest MSE, with one setting for the whole scan; and the options of `reconstruct` for it."""
    own = METHODS[method]
    best: list[Candidate] = []

    def consider(iteration: int | None, values: np.ndarray) -> None:
        if iteration and iteration not in own.compared_at:
            return
        if "component_filters_mm" in own.options:
            error, values, chosen = _best_component_filters(values, scan, truth)
        elif own.compared_with_filter:
            error, values, chosen = _best_filter(values, scan, truth)
        else:
            error, chosen = _error(values, scan, truth), {}
        if not best or error < best[0][0]:
            best[:] = [(error, values, ({"iterations": iteration} if iteration else {}) | chosen)]

    if own.compared_with_strength:
        image, strength = _best_strength(scan, truth, method, options)
        best.append((0.0, image.values, {"strength": strength}))
    elif own.compared_at:
        image = reconstruct(scan, method, iterations=own.compared_at[-1], callback=consider, **options)
    else:
        image = reconstruct(scan, method, filter_fwhm_mm=0.0, **options)
        consider(None, image.values)
    (_, values, chosen), record = best[0], image.metadata["petrecon"]
    record = record | chosen | {"settings": record["settings"] | chosen, "chosen_on_truth": True}
    kept = {
        key: value
        for key, value in image.metadata.items()
        if not key.startswith(("ReconFilter", "ReconMethodParameter"))
    }
    return replace(image, values=values, metadata=kept | {"petrecon": record}), chosen
