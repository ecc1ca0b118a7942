"""The simulated scans of the kinetics benchmark and the picture, and a cache of their reconstructions."""

import json
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from petrecon import DynamicImage, Scan, reconstruct, simulate
from petrecon.simulation.baselines import best_on_truth

PSF_SHARE = 0.9  # every method gets the same resolution model, 10 % too narrow


@dataclass(frozen=True)
class Case:
    phantom: str
    scanner: str
    counts: float
    draws: int = 3
    randoms_fraction: float = 0.1

    @property
    def name(self) -> str:
        return f"{self.phantom} {self.scanner} {self.counts / 1e6:g}M"


CASES = [Case(phantom, "hrplus-2d", counts) for counts in (3e5, 3e6) for phantom in ("brain-fdg", "brain-raclopride")]


@lru_cache(maxsize=3)
def scan_of(case: Case, draw: int) -> Scan:
    return simulate(
        case.phantom,
        case.scanner,
        counts=case.counts,
        seed=draw + 1,
        randoms_fraction=case.randoms_fraction,
    )


def options_for(scan: Scan) -> dict[str, float]:
    return {"psf_fwhm_mm": PSF_SHARE * scan.psf_fwhm_mm}


def image_of(cache: Path, case: Case, draw: int, method: str, strength: float = 1.0) -> DynamicImage:
    """Baselines use what is best on the first draw's truth. `metadata` holds what was chosen."""
    scan = scan_of(case, draw)
    path = cache / f"{method} {strength:g} {case.name} {draw}.npy"
    if not path.exists():
        blind, options = replace(scan, truth=None), options_for(scan)
        if method == "ppxa":
            image = reconstruct(blind, strength=strength, **options)
            record = image.metadata["petrecon"]
            chosen = {
                "factor": record["weights"]["factor"],
                "iterations": record["iterations"],
                "warnings": record["warnings"],
            }
        elif draw == 0:
            image, chosen = best_on_truth(blind, scan.truth, method, **options)
        else:
            chosen = image_of(cache, case, 0, method).metadata
            image = reconstruct(blind, method, **chosen, **options)
        cache.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".json").write_text(json.dumps(chosen))
        np.save(path, [each.values for each in (image, image.debiased) if each])
    values, *debiased = np.load(path)
    image = scan.image(values, scan.grid, json.loads(path.with_suffix(".json").read_text()))
    return image.with_debiased(*debiased) if debiased else image
