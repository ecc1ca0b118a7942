"""A penalty on the difference from a fixed image."""

from typing import Any

import numpy as np


class Centred:
    """The block of f(L (u - centre)), from that of f(L u). Without a `centre` it is that block itself.

    The centre is (component, z, y, x), with as many of the leading components as the block reads.
    """

    def __init__(self, block: Any) -> None:
        self.block = block
        self.centre: np.ndarray | None = None

    @property
    def state(self) -> np.ndarray:
        return self.block.state

    def _difference(self, u: np.ndarray) -> np.ndarray:
        return u if self.centre is None else u[: len(self.centre)] - self.centre

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.block.start(self._difference(x), relaxation)

    def keep_only_dual(self, x: np.ndarray, relaxation: float) -> None:
        """When the centre has just been put near the iterate `x`: take L x, the old argument of f, out of the state.

        What is left is the dual variable, which balances the likelihood's gradient. A new start would lose it, and the
        solver would swing for twenty iterations.
        """
        before = self.block.state
        self.block.start(x, relaxation)
        np.subtract(before, self.block.state, out=self.block.state)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        return self.block.step(self._difference(e), relaxation, rhs)
