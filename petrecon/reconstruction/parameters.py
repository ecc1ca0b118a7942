"""The numbers that shape the default method's image. docs/method.md has the formulas that their symbols stand in.

Units: σ is a frame's noise level, in which the whitened image is measured; a cell is the resolution element ℓ; and "1"
is a pure number. In these units one value serves every scanner, voxel size and count level.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from petrecon.corrections.motion.parameters import MOTION_DEFAULTS, MotionParameters
from petrecon.geometry import Scanner


def _parameter(origin: str, default: Any, symbol: str, unit: str) -> Any:
    return field(default=default, metadata={"symbol": symbol, "unit": unit, "origin": origin})


def tuned(default: Any, symbol: str, unit: str) -> Any:
    """Chosen on simulations, with other noise draws than the benchmarks'."""
    return _parameter("tuned", default, symbol, unit)


def derived(default: Any, symbol: str, unit: str) -> Any:
    """It follows from the argument in its comment."""
    return _parameter("derived", default, symbol, unit)


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Each field's `metadata` holds its symbol, unit and origin. Results record the values in their sidecars.

    A run gets them as `Settings.parameters`, so that benchmarks/ablation.py can switch a stage off.
    """

    motion: MotionParameters = MOTION_DEFAULTS

    # Undoing the whole blur rings at an edge, so that blood inside a hot wall reads low. A little of it is left.
    psf_share: float = tuned(0.96, "s_PSF", "of the FWHM")

    # Pools of frames.
    frames_without_pools: int = tuned(32, "n_p", "frames")
    pooling_loss: float = tuned(0.05, "ε_p", "of a curve's energy")
    largest_pool: float = tuned(1 / 12, "s_p", "of the counts, and of the frames")
    curve_threshold: float = tuned(1.5, "λ_p", "standard deviations")

    # The pilot image.
    pilot_epochs: int = tuned(2, "E", "passes")
    pilot_floor: float = tuned(1e-3, "ε", "of a frame's level")  # keeps a sparse subset from zeroing voxels for good
    sparse_counts: float = tuned(3.0, "n₀", "counts per cell")  # a frame with so few keeps half of its own shape

    # Whitening.
    object_level: float = tuned(0.1, "l₀", "relative activity")  # the object is where the activity is above it
    empty_level: float = tuned(0.02, "l₁", "relative activity")  # below it is air, in which no edge is sought
    hot_level: float = tuned(1.5, "l₃", "relative activity")  # a hotter voxel counts only as much as one at this level
    plateau_level: float = tuned(8.0, "l₄", "relative activity")  # a finished image is cut to it while it is denoised
    rim_cells: float = tuned(1.5, "d", "cells")  # counts from outside the image pile up this near to its rim
    quietest_frame: float = tuned(1e-4, "q₀", "of the busiest frame")  # an empty frame is not infinitely precise
    sparse_frame: float = tuned(0.01, "q₁", "of the busiest frame")  # below it, and below its noise, σ is lowered
    lowest_frequency: float = tuned(0.8, "ω₀R", "rad")  # the data's curvature stops growing at ω₀; R is the radius

    # The time basis.
    signal_variance: float = tuned(2.9, "κ", "noise variances")  # noise components' own spread stays below it

    # The penalty's weights.
    tv_first: float = tuned(0.21, "θ₀", "cell/σ")  # on the first local component
    tv_first_of_image: float = tuned(0.35, "θ₀", "cell/σ")  # for a finished image, which has no counts to hold out
    tv_signal: float = tuned(0.6, "θₖ", "cell/σ")  # on the other signal components
    faint_amplitude: float = tuned(11.5, "a", "σ")  # θ₀ and χ are multiplied by max(a / a₀, 1) ** faint_power,
    faint_power: float = tuned(0.85, "γ", "1")  # where a₀ is the first component's RMS in the object
    wavelet: float = tuned(0.05, "χ", "1/σ")  # at the finest level
    wavelet_decay: float = tuned(0.45, "δ", "per level")
    activity_power: float = tuned(-0.4, "q", "1")  # where activity is low, so are its gradients
    anatomy_relief: float = tuned(0.93, "|ξ|²", "of the gradient")  # across a strong anatomical edge
    anatomy_gain: float = tuned(1.8, "g_a", "1")  # directional TV can bear more weight
    anatomy_smoothing: float = tuned(0.1, "f_a", "cells")

    # The learned guide.
    guided_iterations: int = tuned(8, "i_g", "iterations")  # that a trial goes on for, to test it
    guide_lead: float = derived(1.645, "z_G", "standard deviations")  # in that test: one-sided, at the 5 % level
    guide_strength: float = derived(1.35, "β_G", "1")  # the most: two standard deviations above its training's ln β
    iterations_after_guide: int = tuned(14, "i_G", "iterations")  # fewer than i_s, as the guide has sharp edges
    guide_drift: float = tuned(0.25, "d_g", "cells")  # by which that trial's lines may leave their planes
    guide_held_out: float = tuned(0.5, "π_g", "of the counts")  # of those lines

    # Adapting the penalty to the edges of the iterate.
    adapt_at: tuple[int, ...] = tuned((20, 32, 44), "i", "iterations")
    rotation_gradient: float = tuned(0.06, "g_r", "a₀/cell")  # weaker edges do not rotate the local basis
    bregman_fraction: float = tuned(0.9, "α_max", "of the weight")  # on the strongest edges
    bregman_edge_first: float = tuned(8.0, "e₀", "σ/cell")  # the gradient at which α is half of that,
    bregman_edge_signal: float = tuned(5.0, "eₖ", "σ/cell")  # and the same for the other signal components
    smoothing_before_sizes: float = tuned(0.3, "f₁", "cells")  # of the iterate, before its edges are measured
    edge_neighbourhood: float = tuned(0.5, "f₂", "cells")  # over which an edge's size, curve and normal are taken

    # Debiased frames, and the refit of what the counts clearly show.
    debiasing_epochs: int = tuned(4, "E_d", "passes")
    refit_cells: float = tuned(1.2, "f_r", "cells")  # the FWHM at which the image is tested against the counts
    false_refits: float = tuned(0.6, "α_r", "per frame")  # places where noise alone passes that test
    refit_gain: float = tuned(1.45, "γ_r", "1")  # makes up for the smoothing of the change

    # The search for the strength.
    held_out: float = tuned(0.2, "π", "of the counts")
    slab_cells: float = tuned(3, "L", "cells")  # the thickness of the slices on which a 3D scan is searched
    trial_strengths: tuple[float, ...] = tuned((1.0, 2.0, 0.5), "β", "1")
    iterations_per_trial: int = tuned(24, "i_t", "iterations")
    strength_power: float = tuned(1.5, "ν", "1")  # the likelihood weighs fine detail less than the image's error does
    strength_spread: float = tuned(0.2, "s_β", "of ln β")  # how far the rule is expected to be from the best
    rebinned_excess: float = tuned(1.25, "β_r", "1")  # slices lack the oblique lines' counts, and ask for more
    strength_limits: tuple[float, float] = tuned((0.3, 6.0), "β", "1")
    noise_amplitude: float = derived(3.0, "a_n", "σ")  # an object under three standard deviations is at its noise
    scored_line: float = tuned(0.4, "l₂", "of the typical line integral")
    min_counts: float = tuned(2000, "n₁", "counts")

    # The solver. For a fixed penalty these would set only the speed. The default adapts to its iterates and stops
    # short of the minimiser, so they change its image too.
    relaxation: float = tuned(1.7, "λ", "1")
    # Parts of the views take turns
    part_snr: float = tuned(100.0, "a_v", "σ")  # if the whitened curves are shorter than this,
    part_hottest: float = tuned(6.0, "l_v", "relative activity")  # no organ is hotter than this,
    part_background: float = tuned(0.15, "b_v", "of the counts")  # and the background is more than this
    data_step: float = tuned(3.0, "η_d", "1")
    box_step: float = tuned(0.33, "η_b", "1")  # over the root of the signal-to-noise ratio
    active_ratio: float = tuned(0.7, "ρ_a", "1")  # of measured to expected counts, below which x ≥ 0 is active
    box_gain_when_active: float = tuned(30.0, "g_b", "1")
    first_step: tuple[float, float] = tuned((0.7, 0.04), "η₀", "1")  # η = min(first x weight / amplitude, second)
    signal_step: tuple[float, float] = tuned((0.14, 0.02), "ηₖ", "1")  # a weak component may be one steep spot
    wavelet_step: tuple[float, float] = tuned((0.3, 0.1), "η_w", "1")  # η = min(first / amplitude, second)
    tolerance: float = tuned(3.5e-3, "ε_r", "of the image")
    iterations_after_adapting: int = tuned(26, "i_s", "iterations")  # edges sharpen for so long, at a small residual

    @property
    def shared_iterations(self) -> int:
        """The trials of the strength search go on from one state: the last before the penalty first adapts."""
        return self.adapt_at[0] - 1

    @property
    def trials_end(self) -> int:
        return self.shared_iterations + self.iterations_per_trial

    def slab_rings(self, scanner: Scanner, cell_mm: float) -> int:
        """The rings on which the strength is searched: a slab, or all if they are not many more."""
        n_rings = max(math.ceil(self.slab_cells * cell_mm / scanner.ring_spacing_mm), 3)
        return n_rings if scanner.n_rings > 1.5 * n_rings else scanner.n_rings

    @property
    def guide_at(self) -> int:
        """The learned guide is made as the penalty last adapts. The network was trained on that iterate."""
        return self.adapt_at[-1]


DEFAULTS = Parameters()
