"""What a solver asks of a prior."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

GuideEstimate = Callable[[np.ndarray, float], np.ndarray]  # from the iterate's components and the strength


class Prior(Protocol):
    """A penalty on the components c, where the whitened frames are `basis` @ c.

    Attributes
    ----------
    basis : (frame, component), with orthonormal columns.
    blocks : its terms, each a `proximal.parallel.Block` that keeps its variable as `state`. A `TermBlock` makes one
        of any function that has a prox, or a gradient.
    laplacian, constant : (component,), such that Σ ηᵢ LᵢᵀLᵢ ⪯ laplacian x ℓ² ∇ᵀ∇ + constant x Id.
    least_iterations : that a run must have, however soon the data term settles. Before they end, `adapt` has stopped
        changing the penalty, and the criterion is fixed and convex.
    guide : the components of the learned guide, if one is expected. They are 0 until it is made.
    adapts_at : the iterations after which `adapt` changes anything. Only then does a device hand it the iterate.
    checks_gaps : whether the residual also covers how far the terms' own variables are from the image.
    """

    basis: np.ndarray
    blocks: Sequence[Any]
    laplacian: np.ndarray
    constant: np.ndarray
    least_iterations: int = 0
    guide: np.ndarray | None = None
    adapts_at: Sequence[int] = ()
    checks_gaps: bool = False

    def expect_guide(self, estimate: GuideEstimate) -> None:
        """Make a guide at iteration `guide_at`, and follow it from then on. A recipe that `uses_anatomy` has this."""
        raise TypeError(f"{type(self).__name__} takes no guide")

    def rescale(self, factor: float) -> None:
        """Multiply the strength during a run, for the strength search."""

    def adapt(self, iteration: int, components: np.ndarray) -> None:
        """Called after every iteration, with the iterate."""
        return

    def arrays(self) -> dict[str, np.ndarray]:
        """All that changes during a run besides the blocks' `state`. A checkpoint restores these in place."""
        return {}

    def weights(self) -> dict[str, Any]:
        """The weights, for the result's record."""
        return {}
