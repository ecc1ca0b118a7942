"""Maximum-likelihood priors for wavelet coefficients, one per subband."""

import numpy as np
import scipy
from scipy.special import logsumexp

from petrecon.errors import unknown
from petrecon.proximal.protocols import Array
from petrecon.proximal.scalar import L1, Power

_EXPONENTS = {"l1+power": (4 / 3, 3 / 2, 2.0), "maximum-entropy": (4 / 3, 3 / 2, 3.0, 4.0)}
_EMPTY_SUBBAND = 1e-6  # of the mean size of all coefficients
_LOG_T = np.linspace(-14, 9, 1500)


def fit_subband_prior(coefficients: Array, subbands: Array, family: str = "l1") -> L1 | Power:
    """The potential φ for which exp(-φ) / Z best fits a reference image's coefficients in each subband.

    `family` is "l1", "l1+power" or "maximum-entropy". Subband 0, the approximation, is left free: it is not
    centred, and a penalty on it would lower the image's total.
    """
    if family != "l1" and family not in _EXPONENTS:
        raise unknown("prior family", family, ["l1", *_EXPONENTS])
    labels, sizes = np.broadcast_to(subbands, coefficients.shape).ravel(), np.abs(coefficients).ravel()
    means = np.bincount(labels, sizes) / np.maximum(np.bincount(labels), 1)
    means = np.maximum(means, _EMPTY_SUBBAND * (sizes.mean() or 1.0))
    if family == "l1":
        return L1(np.r_[0, 1 / means[1:]].astype(coefficients.dtype)[subbands])
    table = np.array([[0.0, 0.0, 0.0, 2.0]] * len(means))
    for band in np.unique(labels[labels > 0]):
        scaled = sizes[labels == band] / means[band]
        _, weights, exponent = min(_fit(scaled, p, family == "maximum-entropy") for p in _EXPONENTS[family])
        table[band] = *(weights / means[band] ** np.array([1, 2, exponent])), exponent
    l1, quadratic, weight, exponents = table.T[:, subbands]
    return Power(weight, exponents, l1=l1, quadratic=quadratic)


def _fit(sizes: Array, exponent: float, with_quadratic: bool) -> tuple[float, list[float], float]:
    """Minimise the convex cost Σ weight x moment + ln Z, with Z by quadrature over ln t."""
    powers = np.array([1, 2, exponent])
    moments = np.array([np.mean(sizes**power, dtype=float) for power in powers])
    features = np.exp(powers[:, None] * _LOG_T)

    def cost(weights: Array) -> tuple[float, Array]:
        log_density = _LOG_T - weights @ features
        log_z = logsumexp(log_density)
        return weights @ moments + log_z, moments - features @ np.exp(log_density - log_z)

    bounds = [(0, None), (0, None if with_quadratic else 0), (0, None)]
    found = scipy.optimize.minimize(
        cost, [0.5, 0, 0.2], jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-13}
    )
    return float(found.fun), found.x.tolist(), exponent
