"""The report of a whole study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from petrecon.kinetics.agreement import outcome_of
from petrecon.kinetics.result import UNITS
from petrecon.report.drawing import Figure, panels, styled
from petrecon.report.section import Section

_HEADINGS = {
    "lowest_AIC_percent": "has the lowest AIC (% of curves)",
    "median_AIC_excess": "median AIC above the lowest",
    "change_percent": "mean change (%)",
    "variability_percent": "test-retest variability (%)",
    "regions": "regions affected",
    "occupancy_percent": "occupancy (%)",
    "occupancy_se_percent": "its standard error (%)",
}
_MOST_SCANS = 60


@styled
def outcomes_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Per model, each scan's regions as points. Those far off are marked at the axis' end."""
    scans, models = (list(dict.fromkeys(row[key] for row in rows)) for key in ("scan", "model"))
    figure, axes = panels(len(models), 2, (5.4, 0.9 + 0.24 * min(len(scans), _MOST_SCANS)))
    place = {scan: i for i, scan in enumerate(scans)}
    for each, model in zip(axes, models):
        own = [row for row in rows if row["model"] == model]
        name = outcome_of(own[0]) or ""
        x, y = np.array([(row[name], place[row["scan"]]) for row in own]).T
        low, high = np.percentile(x, [25, 75])
        shown = np.clip(x, low - 3 * (high - low), high + 3 * (high - low))
        each.plot(x[shown == x], y[shown == x], ".", alpha=0.5)
        each.plot(shown[shown != x], y[shown != x], "x", color="C3")
        each.set(
            title=model, xlabel=f"{name} ({UNITS.get(name, 'unitless')}); × is off the scale", ylim=(len(scans), -1)
        )
        if len(scans) <= _MOST_SCANS:
            each.set_yticks(range(len(scans)), [scan[:36] for scan in scans], fontsize=7)
    return figure


def study_sections(
    rows: Sequence[Mapping[str, Any]],
    summaries: dict[str, dict[str, list]],
    messages: list[str],
    pictures: dict[str, bytes],
) -> dict[str, Section]:
    """The outliers come first."""
    tables = {key: {_HEADINGS.get(name, name): each for name, each in own.items()} for key, own in summaries.items()}
    fitted = [row for row in rows if np.isfinite(row.get(outcome_of(row) or "", np.nan))]
    counts = [(f"{key}s", str(len({row[key] for row in rows}))) for key in ("subject", "scan", "region", "model")]
    sections = [
        Section(
            "Outliers", table=tables["outliers"], notes=["no scan failed or stands out"] * (not tables["outliers"])
        ),
        Section("Outcomes", counts, figures=[outcomes_figure(fitted)] if fitted else []),
        Section(
            "Models",
            table=tables["models"],
            notes=["AIC compares only models with the same input, fitted to the same frames"],
        ),
        Section(
            "Test and retest",
            table=tables["reliability"],
            notes=[
                "variability is the mean of 200 |a - b| / (a + b); the ICC is one-way, and needs three subjects",
                "a pair with a blocked scan has neither",
            ],
        ),
        Section(
            "Occupancy",
            table=tables["occupancy"],
            notes=["from VT by the Lassen plot, or as the fall in BPND of the regions that bind clearly"],
        ),
        Section("Motion and labels", pictures=pictures),
        Section("Warnings", warnings=messages),
    ]
    return {
        each.title: each
        for each in sections
        if each.table or each.facts or each.pictures or each.warnings or each.title == "Outliers"
    }
