"""How a prior is registered, and what it is built from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers.prior import Prior


@dataclass(frozen=True, kw_only=True)
class PriorInputs:
    """`anatomy` is (z, y, x) on the data's grid. `basis` is there for a recipe that `uses_time_basis`."""

    data: PoissonData
    whitening: Whitening
    strength: float
    basis: TimeBasis | None = None
    anatomy: np.ndarray | None = None
    solver: str = "circulant"
    parameters: Parameters = DEFAULTS


@dataclass(frozen=True, kw_only=True)
class PriorRecipe:
    """A value of `prior`.

    Attributes
    ----------
    build : makes the prior. The strength search calls it too, for a smaller problem.
    description : completes "The criterion was the Poisson likelihood plus ..." in a report.
    static_description : the same for a single frame, where it differs.
    searches_strength : whether held-out counts refine the strength.
    uses_time_basis, uses_anatomy : whether `build` takes these inputs.
    voxel_means : whether the system model takes the voxels' own blur off the PSF.
    is_refitted : whether the minimiser gets back what the counts clearly show and it lacks.
    solvers : those that can minimise it.
    """

    build: Callable[[PriorInputs], Prior]
    description: str
    static_description: str | None = None
    searches_strength: bool = False
    uses_time_basis: bool = False
    uses_anatomy: bool = False
    voxel_means: bool = False
    is_refitted: bool = False
    solvers: tuple[str, ...] = ("circulant",)
