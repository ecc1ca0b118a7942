"""Methods side by side, scored where the truth is known."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Scan, Truth
from petrecon.errors import InputError, unknown
from petrecon.files.tables import aligned
from petrecon.geometry.blur import Fwhm
from petrecon.plottable import Plottable
from petrecon.progress import track
from petrecon.reconstruction import reconstruct
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.priors import PRIORS
from petrecon.simulation.baselines import best_on_truth
from petrecon.simulation.scores import arrived, frame_mse, frame_ssim, region_curves, summary_mse


def recipes() -> dict[str, dict[str, Any]]:
    """The arguments of `reconstruct` for each name that can be compared: the methods, and PPXA's other priors."""
    return {name: {"method": name} for name in METHODS} | {
        name: {"prior": name} for name in PRIORS if name != "learned"
    }


def _option_text(option: tuple[str, Any]) -> str:
    return " ".join([option[0], *(f"{number:g}" for number in np.ravel(option[1]))])


@dataclass(frozen=True, eq=False)
class MethodResult:
    """One method's image of the first draw. With a truth: errors as (draw, frame), and curves as (draw, frame)."""

    image: DynamicImage
    options: dict[str, Any]
    seconds: float
    mse: np.ndarray
    ssim: np.ndarray
    curves: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Plottable):
    """The results by method, and the truth if the scans have one."""

    methods: dict[str, MethodResult]
    truth: Truth | None

    def summary(self) -> dict[str, list]:
        """A row per method. MSE is the geometric mean, and SSIM the mean, over frames after the tracer arrives."""
        results, truth = self.methods.values(), self.truth
        table: dict[str, list] = {"method": list(self.methods)}
        if truth:
            table["mse"] = [summary_mse(each.mse.mean(axis=0), truth) for each in results]
            if "sieves" in self.methods:
                table["mse_over_sieves"] = [
                    each / table["mse"][table["method"].index("sieves")] for each in table["mse"]
                ]
            table["ssim"] = [float(each.ssim[:, arrived(truth)].mean()) for each in results]
        chosen = [", ".join(map(_option_text, each.options.items())) for each in results]
        return table | {
            "seconds": [round(each.seconds, 1) for each in results],
            "chosen_on_truth": [each or "nothing" for each in chosen],
        }

    def by_frame(self) -> dict[str, list]:
        """A row per method and frame, averaged over the draws."""
        rows = [
            (name, t + 1, *scores)
            for name, each in self.methods.items()
            for t, scores in enumerate(zip(each.mse.mean(axis=0), each.ssim.mean(axis=0)))
        ]
        return dict(zip(("method", "frame", "mse", "ssim"), map(list, zip(*rows))))

    def by_region(self) -> dict[str, list]:
        """A row per method, region and frame: the bias of the region's mean, and its variance over the draws."""
        true = region_curves(self.truth.image, self.truth) if self.truth else {}
        rows = [
            (
                name,
                region,
                t + 1,
                true[region][t],
                draws.mean(),
                draws.mean() - true[region][t],
                draws.var(ddof=1) if len(draws) > 1 else np.nan,
            )
            for name, each in self.methods.items()
            for region, curves in each.curves.items()
            for t, draws in enumerate(curves.T)
        ]
        return dict(zip(("method", "region", "frame", "truth", "mean", "bias", "variance"), map(list, zip(*rows))))

    def __repr__(self) -> str:
        return aligned(self.summary())


def compare(
    scans: Scan | Sequence[Scan],
    methods: Sequence[str] = ("ppxa", "osem", "sieves", "kernel-em", "fbp"),
    *,
    psf_fwhm_mm: Fwhm | None = None,
    threads: int | None = None,
) -> Comparison:
    """Reconstruct a scan, or several noise draws of one phantom, by each method, or "published" for that prior.

    The strongest baselines, "pca-em" and "rdp", take the longest, and run where they are named.
    Baselines get the iterations, filters or strength that are best on the first draw's truth. Our methods never see it.
    """
    scans = [scans] if isinstance(scans, Scan) else list(scans)
    truth = scans[0].truth
    options: dict[str, Any] = {"psf_fwhm_mm": psf_fwhm_mm, "threads": threads}
    for name in set(methods) - set(recipes()):
        raise unknown("method", name, recipes())
    if len(scans) > 1 and not all(
        truth and each.truth and np.array_equal(each.truth.image.values, truth.image.values) for each in scans
    ):
        raise InputError(
            "several scans must be noise draws of one simulation; simulate them with different --seed alone"
        )
    results = {}
    for name in track(dict.fromkeys(methods), "Comparing methods"):
        chosen: dict[str, Any] = {}
        first, scores, started = None, [], time.perf_counter()
        for scan in scans:
            blind = replace(scan, truth=None)
            if truth and first is None and name in METHODS and METHODS[name].is_baseline:
                image, chosen = best_on_truth(blind, truth, name, **options)
            else:
                image = reconstruct(blind, **recipes()[name], **chosen, **options)
            first = first or image
            if truth:
                scores.append((frame_mse(image, truth), frame_ssim(image, truth), region_curves(image, truth)))
        mse, ssim, curves = zip(*scores) if scores else ((), (), ({},))
        by_region = {region: np.array([draw[region] for draw in curves]) for region in curves[0]}
        results[name] = MethodResult(
            first or image,
            chosen,
            (time.perf_counter() - started) / len(scans),
            np.array(mse),
            np.array(ssim),
            by_region,
        )
    return Comparison(results, truth)
