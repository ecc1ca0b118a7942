"""Telling the brighter part of some values from the rest."""

import numpy as np


def above_mean(values: np.ndarray) -> np.ndarray:
    """Where they reach their mean. It is never nowhere, though the mean of equal values can round to above them."""
    return values >= min(values.mean(), values.max())
