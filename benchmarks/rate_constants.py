"""What a user reads from the default's images and curves, beside the same readings of OSEM's.

It is a part of quality.py. Each study is drawn at a tenth of its usual counts, at those, and at ten times as many.
The figure that it leaves in the cache is docs/rate-constants.png.
"""

import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import readings
from matplotlib.figure import Figure
from studies import LEVELS, STUDIES, drawn, study

import petrecon

METHODS = {"default": {}, "OSEM": {"method": "osem", "iterations": 4, "subsets": 12, "motion": "none"}}
# A spread needs several draws, and the bias of a lesion's k3, which varies by a fifth, many. The other studies have 3.
DRAWS = {"fdg-head": 20, "receptor-head": 6, "torso": 6, "heart": 6}


def _images(own, level, n_draws, **options):
    scans = [drawn(own, level, draw, **options) for draw in range(n_draws)]
    return {name: [petrecon.reconstruct(each, threads=1, **how) for each in scans] for name, how in METHODS.items()}


def read(name, seed, level):
    """By method, the readings of one study at one level of counts. "filtered" is OSEM with its best filter for each."""
    warnings.simplefilter("ignore")
    own, found = study(name, seed), defaultdict(dict)
    images = _images(own, level, n_draws := DRAWS.get(name, 3))
    smooth = [[readings.filtered(own, each, cells) for each in images["OSEM"]] for cells in readings.FILTERS_CELLS]
    best = min(smooth, key=lambda each: readings.mse(own, each))
    at_rest = _images(own, level, n_draws, at_rest=True) if own.at_rest is not None else None
    for method, each in (images | {"filtered": best}).items():
        found[method]["mse"] = readings.mse(own, each)
        if own.outcomes and method in METHODS:
            found[method]["outcomes"] = readings.outcomes(own, each)
        if at_rest and method in METHODS:
            found[method]["response"] = readings.response(own, each, at_rest[method])
        if name == "mouse":
            found[method]["blood"] = readings.blood(own, each)
        if name.startswith("even"):
            found[method]["spots"] = readings.false_spots(own, each)
        if readings.lesions(own):
            maps = [readings.ki_map(own, image) for image in each]
            found[method] |= {"contrasts": readings.contrasts(own, maps), "found": readings.found(own, maps)}
    if readings.lesions(own):
        by_filter = (readings.found(own, [readings.ki_map(own, image) for image in each]) for each in smooth)
        found["filtered"]["found"] = max(by_filter, key=np.mean)
    return found


def _row(title, results, value, names=STUDIES):
    """`value` gets the readings of some studies at one level."""
    cells = (
        value([each for (name, own), each in results.items() if own == level and name in names]) for level in LEVELS
    )
    print(f"| {title} |", " | ".join(f"{each:.2f}" for each in cells), "|")


def _outcomes(studies, method, parameter=None):
    pairs = (each for own in studies for each in own[method].get("outcomes", {}).items())
    return [values for (name, _), values in pairs if parameter in (None, name)]


def _rms(studies, method, parameter=None):
    return 100 * np.mean([np.sqrt(np.nanmean(errors**2)) for errors, _ in _outcomes(studies, method, parameter)])


def _biases(studies, method, parameter=None):
    return 100 * np.abs([np.nanmean(errors) for errors, _ in _outcomes(studies, method, parameter)])


def _contrast(studies, method):
    """Of the lesions that filtered OSEM finds in every draw."""
    seen = np.concatenate([each["filtered"]["found"].all(axis=0) for each in studies])
    return np.concatenate([each[method]["contrasts"].mean(axis=0) for each in studies])[seen].mean()


def _kept(studies):
    return _contrast(studies, "default") / _contrast(studies, "OSEM")


def _stated(studies):
    """The median variance of n draws lies under the true one, by the factor (1 - 2 / (9 (n - 1)))³."""
    ratios = [
        np.nanmedian(stated) / np.nanstd(errors, ddof=1) * (1 - 2 / (9 * (len(errors) - 1))) ** 1.5
        for errors, stated in _outcomes(studies, "default")
    ]
    return np.nanmedian(ratios)


def table(results):
    def mean(method, key):
        return lambda studies: np.mean([each[method][key] for each in studies])

    print("| Reading |", " | ".join(f"{level:g} times the counts" for level in LEVELS), "|")
    _row("Lesions' Ki contrast, divided by unfiltered OSEM's", results, _kept, ("liver", "muscle"))
    for method in ("default", "filtered"):
        _row(f"Share of lesions found, {method}", results, mean(method, "found"), ("liver", "muscle"))
        _row(f"False spots per image, {method}", results, mean(method, "spots"), ("even", "even-static"))
    for parameter in (None, "K1", "k3", "Ki", "VT", "BPND", "MBF"):
        for method in METHODS:
            title = f"{parameter or 'All outcomes'}, {method}"
            _row(f"{title}: RMS error, %", results, lambda each: _rms(each, method, parameter))  # noqa: B023
            _row(f"{title}: mean bias, %", results, lambda each: _biases(each, method, parameter).mean())  # noqa: B023
    _row(
        "Most that a bias exceeds OSEM's, points", results, lambda s: (_biases(s, "default") - _biases(s, "OSEM")).max()
    )
    _row("Stated error divided by the spread", results, _stated)
    for method in METHODS:
        _row(f"Share of a brief response, {method}", results, mean(method, "response"), ("task",))
        for i, where in enumerate(("in the image", "through tacs")):
            _row(f"Blood in a hot wall {where}, {method}", results, lambda s: s[0][method]["blood"][i], ("mouse",))  # noqa: B023
    _row(
        "MSE divided by filtered OSEM's",
        results,
        lambda s: np.mean([e["default"]["mse"] / e["filtered"]["mse"] for e in s]),
    )


def plot(results, path):
    """The manual's figure."""
    figure, lesions = Figure(figsize=(10, 3.2), layout="constrained"), ("liver", "muscle")
    panels = {
        "Rate constants: RMS error, %": (STUDIES, "OSEM", _rms),
        "Small lesions: share found": (
            lesions,
            "filtered",
            lambda s, m: np.mean([e[m]["found"] for e in s]),
        ),
        "Their Ki contrast: share kept": (lesions, "OSEM", _contrast),
    }
    for axes, (title, (names, peer, value)) in zip(figure.subplots(1, len(panels)), panels.items()):
        for method, label in (("default", "petrecon"), (peer, "OSEM" if peer == "OSEM" else "OSEM, best filter")):
            axes.plot(
                LEVELS, [value([results[name, level] for name in names], method) for level in LEVELS], "o-", label=label
            )
        axes.set(title=title, xscale="log", xlabel="Counts, divided by the usual", ylim=(0, None))
        axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


def rate_constants(cache, seed=1):
    with ProcessPoolExecutor(2) as pool:
        jobs = {(name, level): pool.submit(read, name, seed, level) for name in STUDIES for level in LEVELS}
        results = {key: job.result() for key, job in jobs.items()}
    table(results)
    plot(results, cache / "rate-constants.png")
    return results
