"""FB[DR] with the quadratic extension (Pustelnik 2010, Algorithm 16): wavelets and a box, and no TV."""

import numpy as np

from petrecon.proximal import Box, Composed, Operator, QuadraticExtension, fb_dr, fit_subband_prior
from petrecon.proximal.driver import Solver
from petrecon.reconstruction.likelihood.em import pilot_image
from petrecon.reconstruction.likelihood.poisson import PoissonData, per_frame
from petrecon.reconstruction.methods.ppxa import short_mlem
from petrecon.reconstruction.pilot.whitening import cell_mm, whiten
from petrecon.reconstruction.priors.published import space_time_wavelets
from petrecon.reconstruction.runtime.loop import run
from petrecon.reconstruction.settings import Outcome, Settings
from petrecon.reconstruction.solvers.row_groups import dense_model

_CURVATURE_OVER_TYPICAL = 4.0


class _System(Operator):
    """A, with each frame scaled by its own factor, and only the bins that see the image."""

    def __init__(self, data: PoissonData, scales: np.ndarray) -> None:
        self.data, self.scales, self.input_shape, self.output_shape = (
            data,
            per_frame(scales),
            data.shape,
            data.scan.counts.shape,
        )

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.data.projector.forward(self.scales * x) * self.data.seen

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.scales * self.data.projector.adjoint(y * self.data.seen)


def nested(data: PoissonData, settings: Settings) -> Outcome:
    pilot = pilot_image(data, cell_mm(data.scan.layout, data.grid, settings.psf_fwhm_mm))
    whitening, (counts, offsets) = whiten(data, pilot), dense_model(data)
    # In these units a typical bin of every frame has curvature 1, so one threshold serves them all.
    units = np.sqrt(whitening.typical_factor / whitening.typical_line)
    factors = np.where(data.seen, data.factors, 1)
    scale = (factors / units.reshape(-1, *(1,) * (counts.ndim - 1))).astype(np.float32)
    likelihood = QuadraticExtension(counts, scale, offsets * factors, curvature=_CURVATURE_OVER_TYPICAL)
    system = _System(data, data.scales * units)
    transform, subbands = space_time_wavelets(data.shape)
    potential = fit_subband_prior(transform.forward(short_mlem(data)), subbands, "l1+power")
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

    record = run(steps(), settings, lambda: latest[0].astype(np.float32), iterations=500, tolerance=1e-4)
    extended = (system.forward(latest[0]) < likelihood.knee)[counts > 0]
    return Outcome(latest[0].astype(np.float32), record | {"share_of_counted_bins_extended": float(extended.mean())})
