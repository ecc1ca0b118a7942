"""The options of one reconstruction, as the methods get them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petrecon.data import Volume
from petrecon.geometry import ImageGrid
from petrecon.proximal import Functional, Term
from petrecon.reconstruction.runtime.checkpoint import Checkpoint

PriorTerms = Sequence[Term | Functional]
Callback = Callable[[int, np.ndarray], None]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `reconstruct`. None asks a method for its own default. `subspace` confines the curves to its columns."""

    method: str
    grid: ImageGrid
    psf_fwhm_mm: float
    rays: int | None = None
    prior: str | PriorTerms = "learned"
    solver: str = "circulant"
    strength: float = 1.0
    anatomy: Volume | None = None
    max_activity: float | None = None
    iterations: int | None = None
    subsets: int | None = None
    tolerance: float | None = None
    filter_fwhm_mm: float | None = None
    seed: int = 0
    subspace: np.ndarray | None = None
    callback: Callback | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)


@dataclass(frozen=True)
class Outcome:
    """A method's images, what it chose and how it went, and the motion between frames if it looked."""

    images: np.ndarray
    record: dict[str, Any]
    motion_mm: np.ndarray | None = None
