"""A scan: counts, and everything that the model of their mean needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from petrecon.data.acquisitions import Acquisitions
from petrecon.data.background import Background
from petrecon.data.curves import Blood
from petrecon.data.deformation import Fields
from petrecon.data.image import BQ_PER_ML, UNCALIBRATED, DynamicImage, Volume
from petrecon.data.motion import Motion
from petrecon.data.nuclides import Nuclide
from petrecon.data.sinograms import Counts, Sinograms, check_sinogram
from petrecon.errors import InputError, require_positive
from petrecon.geometry import Frames, ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, along_zyx
from petrecon.geometry.grid import Triple, scanner_to_ras
from petrecon.geometry.models import default_grid
from petrecon.plottable import Plottable

CORRECTIONS = ("normalisation", "attenuation", "randoms", "scatter", "dead time", "decay", "calibration")


def applied_and_missing(corrections: dict[str, bool]) -> tuple[str, str]:
    """The corrections that were applied, and those that were not, each listed in words."""
    done, missing = ([name for name, applied in corrections.items() if applied == state] for state in (True, False))
    return ", ".join(done) or "none", ", ".join(missing) or "none"


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated scan was made from. Reconstruction never looks at it.

    `image` is free of noise and blur. `parameters` holds each region's rate constants, and `anatomy` is an
    MR-like image in which lesions do not show. `motion` holds the poses that were simulated, and `fields` any change of
    shape. `phantom` holds, as arrays, a phantom that is not one of those shipped, so that the scan can be drawn again
    without its files.
    """

    image: DynamicImage
    labels: Volume
    blood: Blood
    parameters: dict[str, dict[str, float]]
    anatomy: Volume | None = None
    motion: Motion | None = None
    phantom: dict[str, np.ndarray] = field(default_factory=dict)
    fields: Fields | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(Plottable):
    """Counts that are Poisson with mean `frame_scales[t] * factors * (A activity) + background[t]`, A in mm.

    Attributes
    ----------
    counts : (frame, [TOF,] plane, view, bin), never pre-corrected. An array is accepted.
    frames : seconds from the injection; None for one frame of unknown timing.
    factors : (plane, view, bin), the product of efficiency and survival probability; None is 1.
    background : expected randoms and scatter, per frame. Without a TOF axis it is spread evenly over TOF bins.
    live_fraction : per frame, the share of counts that dead time, and any gate, leave.
    calibration : Bq/mL per (count/s per mm of line); None leaves the image uncalibrated.
    grid : the default image grid.
    psf_fwhm_mm : the resolution model, as one width or as (x, y, z); 0 for none.
    patient_position : HFS, HFP, FFS, FFP or None. With `centre_ras_mm` it places the scanner in the patient.
    mu_map : in 1/mm, kept for scatter and motion; its attenuation is in `factors` already.
    corrections : which of `CORRECTIONS` the factors and background hold.
    notes : what was assumed on reading.
    metadata : facts about the study, by their BIDS names.
    survival : (plane, view, bin), the attenuation that `factors` holds, where there is no μ-map to give it.
    acquisitions : where the patient or the bed moved: each sinogram's pose, bed position and image frame. `counts`,
        `frames`, `background` and `live_fraction` then go by acquisition. None is one still sinogram per frame.
    """

    counts: Counts
    layout: SinogramLayout
    frames: Frames | None = None
    factors: np.ndarray | None = None
    background: Sinograms | None = None
    live_fraction: np.ndarray | None = None
    nuclide: Nuclide | None = None
    calibration: float | None = None
    grid: ImageGrid = None  # type: ignore[assignment]
    psf_fwhm_mm: Fwhm = 0.0
    patient_position: str | None = None
    centre_ras_mm: Triple = (0.0, 0.0, 0.0)
    mu_map: Volume | None = None
    corrections: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    truth: Truth | None = None
    survival: np.ndarray | None = None
    acquisitions: Acquisitions | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", Counts.of(self.counts))
        object.__setattr__(self, "grid", self.grid or default_grid(self.layout))
        if self.background is not None:
            object.__setattr__(self, "background", Background.for_tof_bins(self.background, self.layout.n_tof_bins))
        self._check_shapes()
        require_positive(calibration=self.calibration)
        along_zyx(self.psf_fwhm_mm)
        scanner_to_ras(self.patient_position)
        if self.calibration and not (self.nuclide and self.frames):
            raise InputError("Bq/mL needs the nuclide and the frame times; give --nuclide and --frames")
        if self.nuclide and self.frames and not 1e-20 < self.frame_scales.min() <= self.frame_scales.max() < 1e20:
            raise InputError("the frame times, half-life and calibration leave nothing to count; check their units")

    def _check_shapes(self) -> None:
        n, shape = len(self.counts), self.layout.shape
        if self.counts.shape[1:] != shape:
            raise InputError(f"the counts have shape {self.counts.shape}, the layout (frames, *{shape}); match them")
        if self.frames is None and n > 1:
            raise InputError(f"the {n} frames have no timing; give it with --frames")
        if self.frames is not None and len(self.frames) != n:
            raise InputError(f"the schedule has {len(self.frames)} frames but the data {n}; give one entry per frame")
        if self.factors is not None:
            if self.factors.shape != shape[-3:]:
                raise InputError(f"the factors have shape {self.factors.shape}; give one sinogram of {shape[-3:]}")
            check_sinogram(self.factors, "the sinogram of factors")
        if self.background is not None and self.background.shape not in ((n, *shape), (n, *shape[-3:])):
            raise InputError(f"the background has shape {self.background.shape}; give {(n, *shape)}")
        if self.survival is not None and (self.factors is None or self.survival.shape != self.factors.shape):
            raise InputError("the survival probabilities are a part of the factors; give both, in one shape")
        if self.acquisitions is not None and len(self.acquisitions) != n:
            raise InputError(f"{len(self.acquisitions)} acquisitions are listed for {n} sinograms; give one for each")
        hardware = self.acquisitions.hardware if self.acquisitions else None
        if hardware is not None and (self.mu_map is None or hardware.shape != self.mu_map.values.shape):
            raise InputError("the mask of the hardware is not on the μ-map's grid; give both, in one shape")
        live = self.live_fraction
        if live is not None and not (np.shape(live) == (n,) and np.all((live > 0) & (live <= 1))):
            raise InputError(f"dead time needs {n} factors of 1 or more, one per frame; correct them")

    @property
    def n_frames(self) -> int:
        return len(self.counts)

    @property
    def expected_background(self) -> Background | None:
        """`background`, which is given as any sinograms, by the type that it is kept as."""
        return cast(Background | None, self.background)

    @property
    def image_frames(self) -> Frames | None:
        """The frames of the image. They are `frames`, unless several acquisitions add up to one."""
        return self.acquisitions.image_frames(self.frames) if self.acquisitions and self.frames else self.frames

    @property
    def injection_s(self) -> float:
        """Seconds from the start of the scan to the injection: what to add to `frames` for the scanner's clock."""
        return float(self.metadata.get("InjectionStart", 0.0))

    @property
    def to_ras(self) -> np.ndarray:
        """The 4 x 4 map from scanner mm to RAS mm."""
        return scanner_to_ras(self.patient_position, self.centre_ras_mm)

    @property
    def decay_corrected(self) -> bool:
        """Whether `frame_scales` holds the decay, so that images come out corrected to the injection."""
        return bool(self.nuclide and self.frames)

    @property
    def frame_scales(self) -> np.ndarray:
        """Duration x mean decay x positron fraction x live fraction / calibration, each as far as it is known."""
        scales = self.frames.duration_s if self.frames else np.ones(1)
        if self.nuclide and self.frames:
            scales = scales * self.nuclide.mean_decay(self.frames)
        if self.nuclide and self.calibration:
            scales = scales * self.nuclide.positron_fraction / self.calibration
        return scales if self.live_fraction is None else scales * self.live_fraction

    @property
    def applied_corrections(self) -> dict[str, bool]:
        """For each of `CORRECTIONS`, whether the model holds it."""
        derived = {
            "dead time": self.live_fraction is not None and self.metadata.get("DeadTimeCorrected", True),
            "decay": self.decay_corrected,
            "calibration": self.calibration is not None,
        }
        return {name: derived.get(name, name in self.corrections) for name in CORRECTIONS}

    def image(self, values: np.ndarray, grid: ImageGrid, metadata: dict[str, Any] | None = None) -> DynamicImage:
        """Wrap activity that was reconstructed from this scan."""
        unit = BQ_PER_ML if self.calibration else UNCALIBRATED
        affine = grid.affine(self.to_ras)
        return DynamicImage(
            values, affine, self.image_frames, unit, self.decay_corrected, self.nuclide, grid, metadata or {}
        )

    def select_frames(self, indices: Sequence[int]) -> "Scan":
        """A scan of some of the image's frames, in order."""
        every = self.acquisitions or Acquisitions.still(self.n_frames)
        wanted = [range(every.n_frames)[index] for index in indices]
        chosen = [a for t in wanted for a in np.flatnonzero(every.frame == t).tolist()]
        background, truth = self.expected_background, self.truth
        fractions = self.metadata.get("ScatterFraction", [])
        is_per_frame = isinstance(fractions, list) and len(fractions) == every.n_frames
        events = self.counts.events.selected(chosen) if self.counts.events else None
        if truth and truth.image.frames:
            image = replace(truth.image, values=truth.image.values[wanted], frames=truth.image.frames[wanted])
            truth = replace(truth, image=image)
        return replace(
            self,
            counts=Counts((len(chosen), *self.layout.shape), lambda t: self.counts.sparse(chosen[t]), events),
            frames=self.frames[chosen] if self.frames else None,
            background=background and background.with_parts(len(chosen), lambda t: background.parts(chosen[t])),
            live_fraction=None if self.live_fraction is None else self.live_fraction[chosen],
            acquisitions=self.acquisitions and self.acquisitions.selected(chosen),
            truth=truth,
            metadata=self.metadata | ({"ScatterFraction": [fractions[t] for t in wanted]} if is_per_frame else {}),
        )

    def __repr__(self) -> str:
        return (
            f"Scan({self.layout.scanner.name}; {self.frames or 'one frame without timing'}; "
            f"{self.counts.totals.sum():,.0f} counts in sinograms of {self.layout.shape}; "
            f"corrections: {applied_and_missing(self.applied_corrections)[0]}"
            f"{'; with truth' * (self.truth is not None)})"
        )
