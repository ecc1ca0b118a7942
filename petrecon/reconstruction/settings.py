"""The options of one reconstruction, as the methods get them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from petrecon.data import Fields, Motion, Scan, Volume
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.proximal import Functional, Term
from petrecon.reconstruction.choices import Choices
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.parameters import DEFAULTS, Parameters

PriorTerms = Sequence[Term | Functional]
Callback = Callable[[int, np.ndarray], None]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `reconstruct`. None asks a method for its own default. `subspace` confines the curves to its columns."""

    method: str
    grid: ImageGrid
    psf_fwhm_mm: Fwhm
    rays: int | None = None
    prior: str | PriorTerms = "learned"
    added_terms: PriorTerms = ()
    solver: str = "circulant"
    strength: float = 1.0
    anatomy: Volume | str | None = None
    max_activity: float | None = None
    iterations: int | None = None
    subsets: int | None = None
    tolerance: float | None = None
    filter_fwhm_mm: float | None = None
    component_filters_mm: Sequence[float] | None = None
    seed: int = 0
    motion: str | Motion | Fields = "auto"
    scatter: bool = True
    insist: bool = False
    subspace: np.ndarray | None = None
    callback: Callback | None = None
    choices: Choices = field(default_factory=Choices)
    parameters: Parameters = DEFAULTS

    @property
    def own_terms(self) -> PriorTerms:
        """The user's, which are made for the image as it is asked for."""
        return self.added_terms if isinstance(self.prior, str) else self.prior

    @property
    def given_anatomy(self) -> Volume | None:
        return self.anatomy if isinstance(self.anatomy, Volume) else None

    def model_of(self, scan: Scan, grid: ImageGrid | None = None, *, voxel_means: bool) -> SystemModel:
        """On this `grid`, or else on the settings' own."""
        psf_share = self.parameters.psf_share
        return SystemModel(
            scan,
            grid or self.grid,
            psf_fwhm_mm=self.psf_fwhm_mm,
            rays=self.rays,
            voxel_means=voxel_means,
            psf_share=psf_share,
        )

    @property
    def learns_guide(self) -> bool:
        return self.anatomy == "learned"


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Where and how the work is done. None of it changes the image."""

    threads: int | None = None
    memory: str | float | None = None
    scratch: PathLike | None = None
    checkpoint: PathLike | None = None
    checkpoint_every_s: float = 60.0
    resume: bool = False
    replaces_checkpoint: bool = False  # one of other data or settings, which is otherwise refused
    finished_checkpoints: list[Path] | None = None  # gets the file in place of deleting it, until the result is written
    scheduler: str | None = None
    workers: int | None = None
    device: str = "cpu"
