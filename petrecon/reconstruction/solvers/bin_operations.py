"""What PPXA+ does at the bins that counted. With a = A x, a bin's mean is factor x (a + offset).

A bin with counts y has the term -y ln(v + offset), the metric W, and PPXA's v and p = prox(v). Its "state" is the dual
variable d = W (p - v) = y / (p + offset), from which p and v follow. That is also what is back-projected, so a step
works in the state alone and needs no other array of that size.
"""

from functools import partial

import numpy as np

from petrecon.kernels.bfloat16 import shortened, widened
from petrecon.kernels.compiling import kernel
from petrecon.reconstruction.likelihood.em import TINY_MEAN
from petrecon.reconstruction.likelihood.shard import BinOperation, Bins

_SPARSE_MEAN = 0.25  # counts; in emptier bins the metric stops following 1 / mean


def _weigh(frame: int, values: np.ndarray, bins: Bins) -> None:
    values *= widened(bins["metric"])


def _set_metric(typical: np.ndarray, factor_cap: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    """The expected curvature, capped at that of a typical line, and moved onto the bins that counted."""
    counts, factors, sparse_mean = bins["counts"], widened(bins["factors"]), np.float32(_SPARSE_MEAN)
    line = np.maximum(values + bins["offsets"], TINY_MEAN / factors)
    expected = np.minimum(factors / line, np.minimum(factors, np.float32(factor_cap)) / np.float32(typical[frame]))
    over_mean = counts / np.maximum(factors * line, np.minimum(sparse_mean, counts))
    bins["metric"][:] = shortened(expected * np.minimum(over_mean, 1 / sparse_mean))


def _start(gains: np.ndarray, typical: np.ndarray, frame: int, values: np.ndarray, bins: Bins) -> None:
    """With p = a, the dual variable starts from the image's own gradient."""
    bins["metric"][:] = shortened(widened(bins["metric"]) * np.float32(gains[frame]))
    values[:] = bins["counts"] / np.maximum(values + bins["offsets"], np.float32(0.01 * typical[frame]))


def before_projecting(relaxation: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    _relax(values, bins["counts"], bins["offsets"], bins["metric"], np.float32(relaxation))


@kernel(allocates=False)
def _relax(state: np.ndarray, counts: np.ndarray, offsets: np.ndarray, metric: np.ndarray, relaxation: float) -> None:
    """From d to v / λ - p. Once the projection of the extrapolated image is added, that is the new v over λ."""
    for i in range(len(state)):
        p = np.float32(counts[i]) / state[i] - offsets[i]
        state[i] = (p - state[i] / widened(metric[i])) / relaxation - p


def after_projecting(relaxation: float, frame: int, values: np.ndarray, bins: Bins) -> None:
    prox_at_bins(values, bins["counts"], bins["offsets"], bins["metric"], np.float32(relaxation))


@kernel(allocates=False)
def prox_at_bins(
    state: np.ndarray, counts: np.ndarray, offsets: np.ndarray, metric: np.ndarray, relaxation: float
) -> None:
    """From v / λ to d. The line p + offset is the positive root of u² - (v + offset) u - y / W."""
    half, four = np.float32(0.5), np.float32(4)
    for i in range(len(state)):
        y, w, shifted = np.float32(counts[i]), widened(metric[i]), relaxation * state[i] + offsets[i]
        larger = half * (abs(shifted) + np.sqrt(shifted * shifted + four * y / w))
        state[i] = y / larger if shifted > 0 else w * larger


WEIGH = BinOperation(_weigh, ("metric",))


def set_metric(typical_line: np.ndarray, factor_cap: float) -> BinOperation:
    return BinOperation(
        partial(_set_metric, typical_line, factor_cap), ("counts", "factors", "offsets", "metric"), backward=False
    )


def start_ppxa(gains: np.ndarray, typical_line: np.ndarray) -> BinOperation:
    arrays = ("counts", "offsets", "metric")
    return BinOperation(partial(_start, gains, typical_line), arrays, backward=False, in_state=True)


def ppxa_step(relaxation: float) -> BinOperation:
    before, after = partial(before_projecting, relaxation), partial(after_projecting, relaxation)
    return BinOperation(after, ("counts", "offsets", "metric"), in_state=True, prepare=before)
