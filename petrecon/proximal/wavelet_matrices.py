"""One-dimensional orthonormal wavelet transforms as matrices, one per level, low-pass rows first."""

from functools import cache

import numpy as np
import pywt
from scipy.linalg import null_space

from petrecon.errors import InputError

Level = tuple[np.ndarray, int]  # the matrix, and its number of low-pass rows


def orthogonal_filters(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The low- and high-pass filters of one of PyWavelets' orthogonal wavelets."""
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal or name == "dmey":
        raise InputError(f"{name!r} is not an orthogonal wavelet; use haar, dbN, symN or coifN")
    return np.array(pywt.Wavelet(name).rec_lo), np.array(pywt.Wavelet(name).rec_hi)


def periodic_level(n: int, low: np.ndarray, high: np.ndarray, delay: int = 0) -> Level:
    """One level with periodic extension, which is orthonormal only for an even length."""
    if n % 2:
        raise InputError(f"periodic wavelets need even lengths at every level, not {n}; use boundary='interval'")
    matrix = np.zeros((n, n))
    rows = np.arange(n // 2)[:, None]
    columns = (2 * rows + np.arange(len(low)) + delay - len(low) // 2 + 1) % n
    np.add.at(matrix, (rows, columns), low)
    np.add.at(matrix, (rows + n // 2, columns), high)
    return matrix, n // 2


@cache
def interval_levels(n: int, name: str, levels: int) -> tuple[Level, ...]:
    """Wavelets on the interval, of the Cohen-Daubechies-Vial type, for any length.

    Interior rows are the usual filters. The rows at each end are built so that the details of polynomials vanish
    up to the border. There are fewer than `levels` if the signal runs out.
    """
    low, high = orthogonal_filters(name)
    moments = len(low) // 2
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), moments - 1)
    found: list[Level] = []
    while len(found) < levels and len(polynomials) > moments:
        matrix, n_low = _interval_level(polynomials, low, high)
        found.append((matrix, n_low))
        polynomials = matrix[:n_low] @ polynomials
    return tuple(found)


def _interval_level(polynomials: np.ndarray, low: np.ndarray, high: np.ndarray) -> Level:
    n, moments = polynomials.shape
    starts = range(moments + 1, n - 3 * moments, 2)
    interior = np.zeros((2, len(starts), n))
    for row, start in enumerate(starts):
        interior[:, row, start : start + 2 * moments] = low, high
    if starts:
        supports = [np.arange(3 * moments - 1), np.arange(n - 1, starts[-1] + 1, -1)]
    elif n >= 2 * moments + 2:
        supports = [np.arange(n // 2), np.arange(n - 1, n // 2 - 1, -1)]
    else:
        supports = [np.arange(n)]
    edges = [_edge_rows(interior.reshape(-1, n), support, polynomials) for support in supports]
    right = edges[1] if len(edges) > 1 else (np.zeros((0, n)),) * 2
    scaling, details = (np.vstack([edges[0][band], interior[band], right[band][::-1]]) for band in (0, 1))
    return np.vstack([scaling, details]), len(scaling)


def _edge_rows(interior: np.ndarray, support: np.ndarray, polynomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scaling and detail rows on `support`, which is listed from the border inwards."""
    n, moments = polynomials.shape
    space = null_space(interior[:, support], rcond=1e-10) if len(interior) else np.eye(len(support))
    rotated = space @ np.linalg.qr(space.T @ polynomials[support], mode="complete")[0]
    bands = []
    for basis in (rotated[:, :moments], rotated[:, moments:]):
        # Nested supports and fixed signs make the rows unique; thresholding depends on the choice.
        nested = (basis @ np.linalg.qr(basis[::-1].T, mode="complete")[0]).T[::-1]
        nested = nested * np.sign(nested[np.arange(len(nested)), np.abs(nested).argmax(axis=1)])[:, None]
        rows = np.zeros((len(nested), n))
        rows[:, support] = np.where(np.abs(nested) > 1e-15, nested, 0)
        bands.append(rows)
    return bands[0], bands[1]
