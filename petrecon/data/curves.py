"""Regional time-activity curves and blood samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from petrecon.data.nuclides import Nuclide
from petrecon.data.units import conversion
from petrecon.errors import InputError, unknown
from petrecon.geometry import Frames
from petrecon.plottable import Plottable

Samples = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Tacs(Plottable):
    """Time-activity curves: `values[region, frame]` is the mean over the frame; `tacs["name"]` is one curve.

    Times count from the injection. `weights` multiply squared residuals. Where they are known, `covariance` is that of
    the regions' noise within each frame, (frame, region, region), `volumes_ml` their sizes, and `labels` their numbers.
    `is_timed` is False if the injection's time is not known, and the start of the scan stands in for it.
    """

    frames: Frames
    names: tuple[str, ...]
    values: np.ndarray
    unit: str | None
    decay_corrected: bool = True
    nuclide: Nuclide | None = None
    weights: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    covariance: np.ndarray | None = None
    volumes_ml: dict[str, float] = field(default_factory=dict)
    labels: dict[str, tuple[int, ...]] = field(default_factory=dict)
    is_timed: bool = True

    def __post_init__(self) -> None:
        if self.covariance is not None and self.covariance.shape != (len(self.frames), *[len(self.names)] * 2):
            object.__setattr__(self, "covariance", None)  # it was that of the curves that these were made from
        if not self.names or self.values.shape != (len(self.names), len(self.frames)):
            raise InputError(f"{len(self.names)} regions and {self.frames} do not match the values; give a curve each")
        weights = self.weights
        if weights is not None and not (np.shape(weights) == (len(self.frames),) and np.all(weights >= 0)):
            raise InputError("the weights are missing or negative in some frame; give one of 0 or more per frame")

    def index(self, region: str) -> int:
        """The row of a region; case matters only where it tells two names apart."""
        if region in self.names:
            return self.names.index(region)
        matches = [row for row, name in enumerate(self.names) if name.lower() == region.lower()]
        if len(matches) != 1:
            raise unknown("region", region, self.names)
        return matches[0]

    def __getitem__(self, region: str) -> np.ndarray:
        return self.values[self.index(region)]

    def select(self, regions: Sequence[str]) -> "Tacs":
        rows = [self.index(region) for region in regions]
        covariance = None if self.covariance is None else self.covariance[:, rows][:, :, rows]
        return replace(
            self, names=tuple(self.names[row] for row in rows), values=self.values[rows], covariance=covariance
        )

    def joined(self, later: "Tacs", *, offset_s: float) -> "Tacs":
        """Append a second run whose clock, and decay reference, start `offset_s` after this one's."""
        if not (self.decay_corrected and later.decay_corrected and self.nuclide):
            raise InputError("joining runs needs decay-corrected curves and their nuclide; state both")
        moved = later.frames.shifted(offset_s)
        frames = Frames([*self.frames.start_s, *moved.start_s], [*self.frames.duration_s, *moved.duration_s])
        values = later.select(self.names).values * conversion(later.unit, self.unit) / self.nuclide.remaining(offset_s)
        return replace(self, frames=frames, values=np.hstack([self.values, values]), weights=None)

    def __repr__(self) -> str:
        names = ", ".join(self.names[:6]) + ", ..." * (len(self.names) > 6)
        return f"Tacs({len(self.names)} regions: {names}; {self.frames}; {self.unit or 'unit not stated'})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Blood(Plottable):
    """Blood samples: each quantity is a pair of arrays, (seconds from the injection, values), or None.

    `plasma` includes metabolites and `parent_plasma` does not. Activities are in `unit` and decay-corrected to the
    injection unless `decay_corrected` is False.
    """

    unit: str | None
    whole_blood: Samples | None = None
    plasma: Samples | None = None
    parent_plasma: Samples | None = None
    parent_fraction: Samples | None = None
    plasma_to_blood: Samples | None = None
    decay_corrected: bool = True
    notes: tuple[str, ...] = field(default=())

    ACTIVITIES = ("whole_blood", "plasma", "parent_plasma")
    QUANTITIES = (*ACTIVITIES, "parent_fraction", "plasma_to_blood")

    def __post_init__(self) -> None:
        for name, (time_s, values) in self.curves.items():
            label = name.replace("_", " ")
            if len(time_s) != len(values) or not len(values) or not np.isfinite([time_s, values]).all():
                raise InputError(f"the {label} needs one finite value for each time; correct it")
            for i in np.flatnonzero(np.diff(time_s) <= 0):
                raise InputError(f"the {label} has a sample at {time_s[i + 1]:g} s after {time_s[i]:g} s; sort it")
        if self.parent_fraction and not -0.05 <= self.parent_fraction[1].min() <= self.parent_fraction[1].max() <= 1.1:
            raise InputError(
                f"the parent fraction runs from {self.parent_fraction[1].min():g} to "
                f"{self.parent_fraction[1].max():g}; give fractions from 0 to 1, or mark per cent with [%]"
            )

    @property
    def curves(self) -> dict[str, Samples]:
        """The quantities that were sampled."""
        return {name: getattr(self, name) for name in self.QUANTITIES if getattr(self, name) is not None}

    def __repr__(self) -> str:
        parts = (f"{name}: {len(time)} samples to {time[-1]:g} s" for name, (time, _) in self.curves.items())
        return f"Blood({'; '.join(parts)}; {self.unit or 'unit not stated'})"
