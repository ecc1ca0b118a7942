"""FB[DR] with the quadratic extension (Pustelnik 2010, Algorithm 16): wavelets and a box, and no TV."""

import numpy as np

from petrecon.kernels.filters import per_frame
from petrecon.proximal import Box, Composed, Operator, QuadraticExtension, fb_dr, fit_subband_prior
from petrecon.proximal.driver import Solver
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.methods.method import THESIS, Method, Outcome, Problem
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.whitening import whiten
from petrecon.reconstruction.priors.published import reference_image, space_time_wavelets
from petrecon.reconstruction.runtime.loop import iterate
from petrecon.reconstruction.runtime.memory_estimate import Work

_CURVATURE_OVER_TYPICAL = 4.0


class _System(Operator):
    """A, with each frame scaled by its own factor, and only the bins that see the image."""

    def __init__(self, model: SystemModel, scales: np.ndarray) -> None:
        self.model, self.scales = model, per_frame(scales)
        self.input_shape = (len(scales), *model.grid.shape)
        self.output_shape = (len(model.frame_of), *model.layout.shape)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.model.project(self.scales * x) * self.model.seen

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.scales * self.model.back_project(y * self.model.seen)


def _fb_dr(problem: Problem) -> Outcome:
    data, model, settings = problem.data, problem.model, problem.settings
    pilot = pilot_image(data)
    whitening, (counts, factors, offsets) = whiten(data, pilot), model.dense_entries(data.counts)
    # In these units a typical bin of every frame has curvature 1, so one threshold serves them all.
    units = np.sqrt(whitening.typical_factor / whitening.typical_line)
    scale = (factors / units[model.frame_of].reshape(-1, *(1,) * (counts.ndim - 1))).astype(np.float32)
    likelihood = QuadraticExtension(counts, scale, offsets * factors, curvature=_CURVATURE_OVER_TYPICAL)
    system = _System(model, data.scales * units)
    transform, subbands = space_time_wavelets(data.shape)
    potential = fit_subband_prior(transform.forward(reference_image(data)), subbands, "l1+power")
    box = Box(0.0, settings.max_activity or np.inf, support=data.support)
    latest = [pilot]

    def steps() -> Solver:
        for x, residual in fb_dr(
            Composed(settings.strength * potential, transform),
            Composed(likelihood, system),
            box,
            pilot,
            inner_tolerance=1e-5,
            inner_iterations=5,
        ):
            latest[0] = x
            yield x, residual

    record = iterate(
        steps(), settings, problem.checkpoint, lambda: latest[0].astype(np.float32), iterations=500, tolerance=1e-4
    )
    extended = (system.forward(latest[0]) < likelihood.knee)[counts > 0]
    return Outcome(latest[0].astype(np.float32), record | {"share_of_counted_bins_extended": float(extended.mean())})


FB_DR = Method(
    reconstruct=_fb_dr,
    options=("iterations", "tolerance", "strength", "max_activity"),
    description="jointly, by nested forward-backward and Douglas-Rachford iterations, with space-time wavelets [1]",
    references=(THESIS,),
    work=lambda settings, n_frames, n_components: Work(images=16 * n_frames),
)
