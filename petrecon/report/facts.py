"""Scans, images, curves and fits, as pairs of name and text."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from petrecon.data import Blood, DynamicImage, Scan, Tacs
from petrecon.data.scan import applied_and_missing
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.kinetics.result import Fit

Facts = list[tuple[str, str]]

_FIT_SETTINGS = {
    "unit": "unit of the data",
    "delay_s": "delay (s)",
    "t_star_min": "t* (min)",
    "t_star_automatic": "t* automatic",
    "window_min": "window (min)",
    "glucose_mmol_per_l": "glucose (mmol/L)",
    "density_g_per_ml": "density (g/mL)",
    "weight_scheme": "weights",
}
_HEADINGS = {
    "region": "region",
    "flags": "flags",
    "AIC": "AIC",
    "t_star_min": "t* (min)",
    "delay_s": "delay (s)",
    "WRSS": "weighted sum of squared residuals",
    "mse": "mean squared error ((Bq/mL)²)",
    "mse_over_sieves": "mean squared error, over sieves'",
    "ssim": "structural similarity",
    "seconds": "time (s)",
    "chosen_on_truth": "settings chosen on the truth",
}
_HIDDEN_SETTINGS = ("notes", "warnings", "weights", "reconstruction", "command", "version", "image_warnings", "study")


def as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {as_text(each)}" for name, each in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if np.isfinite(value) else "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "not stated" if value is None else str(value)


def fit_facts(result: Fit) -> Facts:
    settings = [
        (_FIT_SETTINGS.get(key, key.replace("_", " ")), as_text(value))
        for key, value in result.settings.items()
        if key not in _HIDDEN_SETTINGS and value not in ({}, None)
    ]
    return [*settings, ("units", as_text({name: result.unit(name) for name in result.parameters}))]


def layout_facts(layout: SinogramLayout) -> Facts:
    scanner = layout.scanner
    timing = f"; {scanner.tof_fwhm_ps:g} ps FWHM" if layout.is_tof else ""
    return [
        (
            "scanner",
            f"{scanner.name}: {scanner.n_rings} rings of {scanner.n_detectors} detectors, "
            f"{scanner.ring_spacing_mm:g} mm apart",
        ),
        (
            "ring",
            f"radius {scanner.radius_mm:g} mm + {scanner.doi_mm:g} mm depth of interaction; "
            f"view offset {scanner.view_offset_deg:g} degrees{timing}",
        ),
        ("sinograms", layout.describe()),
    ]


def study_facts(thing: Any, facts: dict[str, Any]) -> Facts:
    isotope = thing.nuclide and f"{thing.nuclide.name}, half-life {thing.nuclide.half_life_s:g} s"
    stated = [
        (name, f"{as_text(facts[key])} {unit}".strip())
        for key, name, unit in (
            ("TracerName", "tracer", ""),
            ("InjectedRadioactivity", "dose", facts.get("InjectedRadioactivityUnits", "(unit not stated)")),
            ("BodyWeight", "body weight", "kg"),
            ("TimeZero", "time zero", ""),
            ("InjectionStart", "injection start", "s"),
        )
        if key in facts
    ]
    return [("frames", str(thing.frames or "no timing")), ("nuclide", isotope or "not stated"), *stated]


def facts_of(thing: Any) -> Facts:
    if isinstance(thing, Scan):
        counts = thing.counts.totals
        return [
            *layout_facts(thing.layout),
            *study_facts(thing, thing.metadata),
            (
                "counts",
                f"{counts.sum():,.0f} in all"
                + f"; {counts.min():,.0f} to {counts.max():,.0f} per frame" * (len(counts) > 1)
                + "; not whole numbers" * (not thing.counts.are_whole),
            ),
            ("patient position", thing.patient_position or "unknown"),
            ("default grid", thing.grid.describe()),
            ("corrections", "; missing: ".join(applied_and_missing(thing.applied_corrections))),
            *([("events", "kept, so frames can be cut where the head moved")] if thing.counts.events else []),
            *([("poses", f"in {thing.n_frames} spans of time")] if thing.acquisitions else []),
            ("truth", ", ".join(thing.truth.labels.names.values()) if thing.truth else "none"),
        ]
    if isinstance(thing, DynamicImage):
        finite = thing.values[np.isfinite(thing.values)]
        extent = f"{finite.min():z.4g} to {finite.max():z.4g}" if len(finite) else "none are finite"
        decay = {True: "corrected to the injection", False: "not corrected", None: "not stated"}[thing.decay_corrected]
        return [
            ("grid", ImageGrid(thing.values.shape[1:], thing.voxel_size_mm).describe()),
            *study_facts(thing, thing.metadata),
            (
                "values",
                f"{extent} ({thing.unit or 'unit not stated'})"
                + f"; {thing.values.size - len(finite):,} are NaN" * (len(finite) < thing.values.size),
            ),
            ("decay", decay),
        ]
    if isinstance(thing, Tacs):
        rows = [
            (name, f"mean {np.nanmean(curve):.6g}" if np.isfinite(curve).any() else "no values")
            for name, curve in zip(thing.names[:40], thing.values)
        ]
        return [
            ("frames", str(thing.frames)),
            ("unit", thing.unit or "not stated"),
            ("regions", str(len(thing.names))),
            ("weights", "none" if thing.weights is None else f"sum {thing.weights.sum():.6g}"),
            *rows,
        ]
    if isinstance(thing, Blood):
        rows = [
            (
                name.replace("_", " "),
                f"{len(t)} samples from {t[0]:g} to {t[-1]:g} s; mean {v.mean():.6g}, peak {v.max():.6g}",
            )
            for name, (t, v) in thing.curves.items()
        ]
        return [("unit", thing.unit or "not stated"), *rows]
    return [("holds", line) for line in repr(thing).splitlines()]


def in_words(heading: str, unit_of: Callable[[str], str] | None = None) -> str:
    """A table's heading for people. `unit_of` gives a parameter's unit."""
    name = heading.removesuffix("_se")
    if heading in _HEADINGS or unit_of is None:
        return _HEADINGS.get(heading, heading.replace("_", " "))
    unit = f" ({unit_of(name)})" * (unit_of(name) != "unitless")
    return f"{'standard error of ' * (name != heading)}{_HEADINGS.get(name, name)}{unit}"
