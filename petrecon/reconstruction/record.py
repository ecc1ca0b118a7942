"""What a reconstruction says about itself, in its sidecar."""

from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.data import Counts, Scan
from petrecon.data.beds import has_beds, slice_times_s
from petrecon.data.image import SLICE_TIMES
from petrecon.data.timeline import INJECTION_UNKNOWN
from petrecon.geometry.models import known_model
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome
from petrecon.reconstruction.motion.poses import RECORD
from petrecon.reconstruction.settings import Settings

_MAKERS = {"Siemens": "Siemens", "GE": "GE", "ECAT": "Siemens", "HRRT": "Siemens", "microPET": "Siemens"}
_OPTIONS = (
    "method",
    "solver",
    "strength",
    "psf_fwhm_mm",
    "rays",
    "max_activity",
    "iterations",
    "subsets",
    "tolerance",
    "filter_fwhm_mm",
    "seed",
    "scatter",
    "insist",
)


def settings_record(settings: Settings) -> dict[str, Any]:
    """The arguments of `reconstruct` that bear on the result; None is a method's default."""
    prior = settings.prior if isinstance(settings.prior, str) else f"{len(settings.prior)} terms of the user's"
    prior += f", and {len(settings.added_terms)} terms of the user's" * bool(settings.added_terms)
    return {name: getattr(settings, name) for name in _OPTIONS} | {
        "prior": prior,
        "anatomy": "learned" if settings.learns_guide else settings.anatomy is not None,
        "grid": vars(settings.grid),
    }


def scan_facts(scan: Scan) -> dict[str, Any]:
    """What the scan knows of the study, by BIDS names."""
    name = scan.layout.scanner.name
    maker = _MAKERS.get(name.partition(" ")[0])
    known = {"Manufacturer": maker, "ManufacturersModelName": name} if maker else {}
    stated = {key: value for key, value in scan.metadata.items() if key != RECORD}
    return known | stated | {"PatientPosition": scan.patient_position or "unknown"}


def _by_frame(poses: dict[str, list] | None, frames: list[int] | None) -> list[float] | None:
    """Each frame's largest displacement."""
    if not poses:
        return None
    sizes, numbers = np.array(poses["displacement_mm"]), np.array(poses["frame"]) - 1
    return [float(sizes[numbers == t].max()) for t in frames or np.unique(numbers)]


def profiles(model: SystemModel, counts: Counts, images: np.ndarray) -> dict[str, Any]:
    """Measured and modelled counts across the sinogram, for quality control: a few views, all planes and frames."""
    layout, lines = model.layout, model.projector.without_tof()
    views = np.arange(max(layout.n_views // 36, 1))
    trues, measured, background = np.zeros((3, layout.n_bins))
    for a, t in enumerate(model.frame_of):
        projected = lines.forward(model.in_scanner(images, a), views) * model.factors(a)[:, views]
        trues += model.scales[t] * model.shares[a] * projected.sum(axis=(0, 1), dtype=float)
        sparse = counts.sparse(a)
        ends = sparse.pointers[: len(views) * layout.n_bins + 1]
        measured += (
            np.diff(np.r_[0, np.cumsum(sparse.values[: ends[-1]], dtype=float)][ends])
            .reshape(len(views), -1)
            .sum(axis=0)
        )
        if model.background:
            background += model.background.summed_over_tof(a)[:, : len(views)].sum(axis=(0, 1), dtype=float)
    curves = {
        "radial_mm": layout.radial_mm(),
        "measured": measured,
        "modelled": trues + background,
        "background": background,
    }
    return {name: [float(f"{each:.5g}") for each in values] for name, values in curves.items()}


def metadata(
    scan: Scan, settings: Settings, outcome: Outcome, messages: list[str], frames: list[int] | None
) -> dict[str, Any]:
    """`frames` are those of the original scan that this one holds, if not all."""
    motion, scanner = scan.metadata.get(RECORD, {}), scan.layout.scanner
    record, applied, totals = outcome.record, scan.applied_corrections, scan.counts.totals
    parameters = {name: record[name] for name in ("iterations", "subsets") if name in record} | (
        {"strength": settings.strength} if "strength" in METHODS[settings.method].options else {}
    )
    notes = list(scan.notes)
    if scan.patient_position is None:
        notes.append(
            "the patient position is unknown: the affine is for head first supine, "
            "so left and right are not assured (--position)"
        )
    if scan.frames is None:
        notes.append("the frame has no timing: values are per the whole acquisition, not per second (--frames)")
    elif scan.decay_corrected and "InjectionStart" not in scan.metadata:
        notes.append(
            "the injection time is not known: times count from, and decay is corrected to, "
            "the start of the scan (--injection-time)"
        )
    if guide := record.get("weights", {}).get("guide"):
        notes.append(f"the learned guide was {'used' if guide['used'] else 'not used'}: {guide['reason']}")
    times = {SLICE_TIMES: slice_times_s(scan, settings.grid).round(3).tolist()} if has_beds(scan) else {}
    return (
        scan_facts(scan)
        | times
        | ({} if "InjectionStart" in scan.metadata else {INJECTION_UNKNOWN: True})
        | {
            "AcquisitionMode": "3D" if scan.layout.max_ring_difference > 1 else "2D",
            "AttenuationCorrection": "in the system model" if applied["attenuation"] else "none",
            "ReconMethodName": settings.method.upper(),
            "ReconMethodParameterLabels": list(parameters) or ["none"],
            **(
                {
                    "ReconMethodParameterUnits": ["none"] * len(parameters),
                    "ReconMethodParameterValues": list(parameters.values()),
                }
                if parameters
                else {}
            ),
            **(
                {"ReconFilterType": "Gaussian", "ReconFilterSize": record["filter_fwhm_mm"]}
                if record.get("filter_fwhm_mm")
                else {"ReconFilterType": "none"}
            ),
            "petrecon": {
                "version": __version__,
                "scanner": scan.layout.scanner.name,
                "resolution_fwhm_mm": scanner.blur_fwhm_mm
                if scanner.resolution_fwhm_mm or known_model(scanner.name)
                else None,
                "sinograms": scan.layout.describe(),
                "counts": (scan.acquisitions.summed(totals) if scan.acquisitions else totals).tolist(),
                "calibration": scan.calibration,
                "corrections": applied,
                "notes": notes,
                "warnings": list(messages),
                "settings": settings_record(settings),
                "motion": motion,
                "motion_mm": _by_frame(motion.get("poses"), frames),
                **record,
            },
        }
    )
