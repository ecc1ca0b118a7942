"""The EM family, frame by frame: ML-EM, OSEM, sieves and kernel EM."""

from collections.abc import Callable, Iterator

import numpy as np

from petrecon._filters import gaussian_blur
from petrecon.reconstruction.likelihood.em import em_epochs, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.methods.kernel_em import kernel_em_iterations, kernel_matrix
from petrecon.reconstruction.pilot.whitening import cell_mm
from petrecon.reconstruction.runtime.loop import run
from petrecon.reconstruction.settings import Outcome, Settings

ITERATIONS = {"mlem": 30, "osem": 4, "sieves": 100, "kernel-em": 60}


def em_family(data: PoissonData, settings: Settings) -> Outcome:
    """Sieves is ML-EM and then a Gaussian; the others get one only when it is asked for."""
    method, checkpoint, state = settings.method, settings.checkpoint, uniform_start(data)
    if checkpoint.resumed:
        state[...] = dict(checkpoint.arrays())["state"]
    length = cell_mm(data.scan.layout, data.grid, settings.psf_fwhm_mm)
    iterates: Iterator[np.ndarray] = em_epochs(data, state, ordered=method == "osem")
    images: Callable[[], np.ndarray] = state.copy
    if method == "kernel-em":
        kernel = kernel_matrix(data, length)
        iterates, images = kernel_em_iterations(data, kernel, state), lambda: kernel.forward(state)
    steps = ((each, 0.0) for each in iterates)
    record = run(steps, settings, images, iterations=ITERATIONS[method], arrays=lambda: [("state", state)])
    fwhm_mm = (
        round(0.75 * length, 1) * (method == "sieves") if settings.filter_fwhm_mm is None else settings.filter_fwhm_mm
    )
    record |= {"filter_fwhm_mm": fwhm_mm} | ({"subsets": data.n_subsets} if method == "osem" else {})
    return Outcome(gaussian_blur(images(), fwhm_mm, data.grid.voxel_size_mm), record)
