"""A study's fits side by side: which model suits, how well sessions agree, and which scans stand out.

Each function takes the rows of the study's table, as mappings, and gives columns.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from petrecon.kinetics.fitter.diagnostics import OUTCOMES
from petrecon.kinetics.occupancy import Occupancy, fall_in_binding, lassen_plot

Row = Mapping[str, Any]
Columns = dict[str, list]
_FAR, _LEAST_SPREAD, _LEAST_SCANS = 3.5, 0.05, 5  # robust standard deviations (Iglewicz and Hoaglin 1993); in ln
_LEAST_BPND = 0.3  # at baseline, for its fall to mean something
# Only fits of the same points, with the same kind of input, have comparable AICs.
_WHOLE_CURVE = ("1tcm", "2tcm", "2tcm-irreversible", "spectral", "srtm", "srtm2", "mrtm", "mrtm2", "lp-ntpet")


def outcome_of(row: Row) -> str | None:
    """The parameter that its model is fitted for."""
    names = ("SUV", "SUVR", *(("BPND",) if "R1" in row or "DVR" in row else OUTCOMES))
    return next((name for name in names if name in row), None)


def _is_usable(row: Row) -> bool:
    name = outcome_of(row)
    return bool(
        name
        and np.isfinite(row[name])
        and not any(word in row["flags"] for word in ("impossible", "units", "reference region"))
    )


def _grouped(rows: Iterable[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row.get(key) for key in keys)].append(row)
    return groups


def _columns(titles: tuple[str, ...], rows: list[tuple]) -> Columns:
    return {title: [row[i] for row in rows] for i, title in enumerate(titles)} if rows else {}


def model_comparison(rows: Sequence[Row]) -> Columns:
    """Per model: in how many regions of all scans it has the lowest AIC, and its median excess over the lowest."""
    excess = defaultdict(list)
    comparable = (row for row in rows if row["model"] in _WHOLE_CURVE and np.isfinite(row.get("AIC", np.nan)))
    for group in _grouped(comparable, "scan", "region", "fitted_as").values():
        for row in group if len(group) > 1 else ():
            excess[row["model"]].append(row["AIC"] - min(each["AIC"] for each in group))
    found = [
        (name, len(own), 100 * float(np.mean(np.equal(own, 0))), float(np.median(own))) for name, own in excess.items()
    ]
    return _columns(("model", "curves", "lowest_AIC_percent", "median_AIC_excess"), found)


def icc(pairs: np.ndarray) -> float:
    """The one-way ICC of (subject, 2) values: (B - W) / (B + W), of the mean squares (Shrout and Fleiss 1979)."""
    between, within = 2 * pairs.mean(axis=1).var(ddof=1), np.square(np.diff(pairs)).mean() / 2
    return float((between - within) / (between + within + 1e-300))


def _in_order(row: Row) -> tuple:
    return bool(row.get("is_blocked")), row["visit"].partition(" ")[0] not in ("test", "baseline"), row["visit"]


def occupancies(rows: Sequence[Row]) -> Columns:
    """Per blocked scan and model, against the subject's first scan that is not blocked.

    VT gives one Lassen plot. BPND gives the fall in each region that binds clearly, and in "all" of those together.
    """
    found = []
    for (model, variant, subject), own in _grouped(filter(_is_usable, rows), "model", "variant", "subject").items():
        first, *others = _grouped(sorted(own, key=_in_order), "visit").values()
        name, at_baseline = outcome_of(first[0]), {row["region"]: row for row in first}
        for scan in (each for each in others if each[0].get("is_blocked") and not first[0].get("is_blocked")):
            pairs = {row["region"]: (at_baseline[row["region"]], row) for row in scan if row["region"] in at_baseline}
            keys = (subject, f"{first[0]['visit']}, {scan[0]['visit']}", model, variant, name)
            for region, each in _occupancy_by_region(pairs, name or "").items():
                found.append((*keys, region, 100 * each.fraction, 100 * each.fraction_se, each.VND, each.VND_se))
    titles = ("subject", "sessions", "model", "variant", "parameter", "region")
    return _columns((*titles, "occupancy_percent", "occupancy_se_percent", "VND", "VND_se"), found)


def _occupancy_by_region(pairs: Mapping[str, tuple[Row, Row]], name: str) -> dict[str, Occupancy]:
    if not pairs or name not in ("VT", "BPND"):
        return {}
    columns = np.array(
        [[row.get(key, np.nan) for key in (name, f"{name}_se") for row in pair] for pair in pairs.values()]
    )
    baseline, blocked, baseline_se, blocked_se = columns.T
    if name == "VT":
        ratio = np.median(np.square(blocked_se / np.maximum(baseline_se, 1e-12)))
        is_enough = len(pairs) > 2 and np.ptp(baseline) > 0
        return {"all": lassen_plot(baseline, blocked, ratio if 1e-3 < ratio < 1e3 else 1.0)} if is_enough else {}
    binds = baseline > np.fmax(_LEAST_BPND, 3 * baseline_se)
    found = {region: fall_in_binding(*each[:, None]) for region, each, is_so in zip(pairs, columns, binds) if is_so}
    return ({"all": fall_in_binding(*columns[binds].T)} if found else {}) | found


def retest_agreement(rows: Sequence[Row]) -> Columns:
    """Per pair of session names, model and region: the mean change 100 (b - a) / a, the variability, which is the
    mean of 200 |b - a| / (a + b), and the ICC.

    Sessions are in the order of their names, but "test" and "baseline" come first. Impossible values are left out.
    A pair with a blocked scan is no repeat, and gets only its change.
    """
    pairs: dict[tuple, list[tuple[float, float]]] = defaultdict(list)
    for (model, variant, region, _), own in _grouped(
        filter(_is_usable, rows), "model", "variant", "region", "subject"
    ).items():
        own = sorted(own, key=_in_order)
        for later in own[1:]:
            name = outcome_of(later) or ""
            is_repeat = not (own[0].get("is_blocked") or later.get("is_blocked"))
            pairs[f"{own[0]['visit']}, {later['visit']}", model, variant, region, name, is_repeat].append(
                (own[0][name], later[name])
            )
    found = []
    for (*key, is_repeat), values in pairs.items():
        both = np.array(values)
        changes = 200 * np.diff(both)[:, 0] / np.maximum(np.abs(both).sum(axis=1), 1e-300)
        found.append(
            (
                *key,
                len(both),
                both.mean(),
                np.mean(100 * np.diff(both)[:, 0] / np.where(both[:, 0] == 0, np.nan, np.abs(both[:, 0]))),
                np.abs(changes).mean() if is_repeat else np.nan,
                icc(both) if len(both) > 2 and is_repeat else np.nan,
            )
        )
    titles = (
        "sessions",
        "model",
        "variant",
        "region",
        "parameter",
        "subjects",
        "mean",
        "change_percent",
        "variability_percent",
        "ICC",
    )
    return _columns(titles, found)


def outliers(rows: Sequence[Row]) -> Columns:
    """Per scan and model: failures, impossible values, and outcomes far from the others'; the gravest first."""
    far: dict[tuple, list[tuple[float, str, float]]] = defaultdict(list)
    for own in _grouped(filter(_is_usable, rows), "model", "variant", "region").values():
        values = np.array([row[name := outcome_of(row) or ""] + (name == "BPND") for row in own])
        if len(own) >= _LEAST_SCANS and values.min() > 0:
            ratios = np.log(values / np.median(values))
            scores = np.abs(ratios) / max(1.4826 * np.median(np.abs(ratios)), _LEAST_SPREAD)
            for i in np.flatnonzero(scores > _FAR):
                far[own[i]["scan"], own[i]["model"]].append((scores[i], own[i]["region"], np.exp(ratios[i])))
    found = []
    for key, own in _grouped(rows, "scan", "model").items():
        if bad := [row for row in own if not _is_usable(row) and "reference region" not in row["flags"]]:
            names = ", ".join(row["region"] for row in bad[:3]) + ", ..." * (len(bad) > 3)
            found.append((1 + len(bad) / len(own), *key, len(bad), bad[0]["flags"] + f" ({names})" * (names != "n/a")))
        if far[key]:
            _, region, ratio = max(far[key])
            words = f"far from the other scans; most of all {region}, at {ratio:.2g} times their median"
            found.append((len(far[key]) / len(own), *key, len(far[key]), words))
    return _columns(
        ("scan", "model", "regions", "finding"), [row[1:] for row in sorted(found, key=lambda row: -row[0])]
    )
