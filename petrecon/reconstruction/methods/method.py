"""What a method is given, what it returns, and all that the rest of petrecon knows of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from petrecon.data import Scan
from petrecon.reconstruction.likelihood.poisson import PILOT_SUBSETS, PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.runtime.checkpoint import Checkpoint
from petrecon.reconstruction.runtime.memory_estimate import Work
from petrecon.reconstruction.runtime.storage import Storage
from petrecon.reconstruction.settings import Settings

THESIS = (
    "Pustelnik N. Méthodes proximales pour la résolution de problèmes inverses. "
    "Application à la Tomographie par Émission de Positrons. PhD thesis, Université Paris-Est (2010)."
)


@dataclass(frozen=True)
class Problem:
    """One reconstruction. `model` and `data` are made when they are first used."""

    scan: Scan
    settings: Settings
    storage: Storage
    checkpoint: Checkpoint
    voxel_means: bool  # see `SystemModel`

    @cached_property
    def model(self) -> SystemModel:
        return self.settings.model_of(self.scan, voxel_means=self.voxel_means)

    @cached_property
    def data(self) -> PoissonData:
        data = self.storage.load(self.model, self.scan.counts)
        data.warn_of_unexplained_counts()
        return data


@dataclass(frozen=True)
class Outcome:
    """A method's images, (frame, z, y, x), and what it chose and how it went."""

    images: np.ndarray
    record: dict[str, Any]
    debiased: np.ndarray | None = None  # the frames without the prior's bias
    guide: np.ndarray | None = None  # the learned one, (z, y, x)


@dataclass(frozen=True, kw_only=True)
class Method:
    """A value of `method`.

    Attributes
    ----------
    reconstruct : does the work.
    options : those of `Settings` that it uses, of the ones that not all methods use. It is refused any other.
    description, references : complete "The frames were reconstructed ..." in a report; [1] is the first reference.
    subsets : of views, into which its data are divided unless `Settings.subsets` is given.
    work : what it holds in memory, for these settings, a number of frames, and the components that it has found.
    voxel_means : whether, with these settings, its system model takes the voxels' own blur off the PSF.
    pools_frames : whether, with these settings, it is given pools in place of many short frames.
    follows_motion : whether it works through the system model, and so takes poses.
    compared_at : the iteration counts among which `compare` seeks its best on the truth.
    compared_with_filter : whether `compare` seeks its best Gaussian filter too.
    compared_with_strength : whether `compare` seeks its best strength instead.
    """

    reconstruct: Callable[[Problem], Outcome]
    options: tuple[str, ...]
    description: str
    references: tuple[str, ...] = ()
    subsets: int = PILOT_SUBSETS
    work: Callable[[Settings, int, int], Work] = lambda settings, n_frames, n_components: Work(images=2 * n_frames)
    voxel_means: Callable[[Settings], bool] = lambda settings: False
    pools_frames: Callable[[Settings], bool] = lambda settings: False
    follows_motion: bool = True
    compared_at: tuple[int, ...] = ()
    compared_with_filter: bool = False
    compared_with_strength: bool = False

    @property
    def is_iterative(self) -> bool:
        return "iterations" in self.options

    @property
    def is_baseline(self) -> bool:
        """Whether `compare` tunes it on the truth."""
        return bool(self.compared_at) or self.compared_with_filter or self.compared_with_strength
