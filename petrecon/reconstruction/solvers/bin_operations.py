"""What PPXA+ does at the bins that counted. With a = A x, a bin's mean is factor x (a + offset)."""

from functools import partial

import numpy as np
from numba import prange

from petrecon._jit import kernel
from petrecon.reconstruction.likelihood.em import TINY_MEAN
from petrecon.reconstruction.likelihood.shard import BinOperation, Bins
from petrecon.reconstruction.parameters import PARAMETERS

_PARALLEL_CHUNK = 16384


def _weigh(frame: int, values: np.ndarray, bins: Bins) -> None:
    values *= bins["metric"]


def _set_metric(typical: np.ndarray, factor_cap: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    _metric_kernel(
        values,
        bins["counts"],
        bins["factors"],
        bins["offsets"],
        np.float32(typical[frame]),
        np.float32(factor_cap),
        np.float32(PARAMETERS.sparse_mean),
        bins["metric"],
    )


@kernel()
def _metric_kernel(
    values: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    typical: float,
    cap: float,
    sparse_mean: float,
    metric: np.ndarray,
) -> None:
    """The expected curvature, capped at that of a typical line, and moved onto the bins that counted."""
    for i in range(len(values)):
        line = max(values[i] + offsets[i], TINY_MEAN / factors[i])
        mean = factors[i] * line
        expected = min(factors[i] / line, min(factors[i], cap) / typical)
        metric[i] = expected * min(counts[i] / max(mean, min(sparse_mean, counts[i])), np.float32(1) / sparse_mean)


def _start(
    gains: np.ndarray, typical: np.ndarray, relaxation: float, frame: int, values: np.ndarray, bins: Bins
) -> None:
    """v = a + gradient / W, at which the prox returns a: the dual variable starts from the image's own gradient."""
    bins["metric"] *= np.float32(gains[frame])
    line = np.maximum(values + bins["offsets"], np.float32(0.01 * typical[frame]))
    bins["state"][:] = np.float32(1 - relaxation) * values - bins["counts"] / (line * bins["metric"])


def _prox(relaxation: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    _prox_kernel(values, bins["counts"], bins["offsets"], bins["metric"], bins["state"], np.float32(relaxation))


@kernel(parallel=True)
def _prox_kernel(
    values: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    metric: np.ndarray,
    state: np.ndarray,
    relaxation: float,
) -> None:
    """A PPXA+ step for -z ln(v + offset) in the metric W. It leaves W (p - v), which equals z / (p + offset)."""
    half, four = np.float32(0.5), np.float32(4)
    for chunk in prange(-(-len(values) // _PARALLEL_CHUNK)):
        start = chunk * _PARALLEL_CHUNK
        a, z, b, w, s = (
            values[start : start + _PARALLEL_CHUNK],
            counts[start:],
            offsets[start:],
            metric[start:],
            state[start:],
        )
        for i in range(len(a)):
            v, c = s[i] + relaxation * a[i], z[i] / w[i]
            shifted = v + b[i]
            larger = half * (abs(shifted) + np.sqrt(shifted * shifted + four * c))
            line = larger if shifted > 0 else c / larger
            s[i], a[i] = v - relaxation * (line - b[i]), z[i] / line


def _dual(relaxation: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    _prox(relaxation, frame, values, bins | {"state": bins["state"].copy()})


def _relax(relaxation: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    bins["state"] += np.float32(1 - relaxation) * values


WEIGH = BinOperation(_weigh, ("metric",))


def set_metric(typical_line: np.ndarray, factor_cap: float) -> BinOperation:
    return BinOperation(
        partial(_set_metric, typical_line, factor_cap), ("counts", "factors", "offsets", "metric"), backward=False
    )


def start_ppxa(gains: np.ndarray, typical_line: np.ndarray, relaxation: float) -> BinOperation:
    return BinOperation(
        partial(_start, gains, typical_line, relaxation), ("counts", "offsets", "metric", "state"), backward=False
    )


def relax_from_now(relaxation: float) -> BinOperation:
    """From the state s = v - p of unrelaxed steps to s = v - λ p, with p taken as the projection."""
    return BinOperation(partial(_relax, relaxation), ("state",), backward=False)


def ppxa_step(relaxation: float) -> BinOperation:
    return BinOperation(partial(_prox, relaxation), ("counts", "offsets", "metric", "state"))


def ppxa_dual(relaxation: float) -> BinOperation:
    """What `ppxa_step` would back-project, y / (line + offset), without taking the step."""
    return BinOperation(partial(_dual, relaxation), ("counts", "offsets", "metric", "state"))
