"""Both forms of PPXA against CVXPY, with every term active."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from tiny_problems import data_term, system_matrix, tiny_scan

import petrecon
import petrecon.proximal as px
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import whiten
from petrecon.reconstruction.priors.adaptive_tv.prior import AdaptiveTv
from petrecon.reconstruction.priors.published import space_time_wavelets
from petrecon.reconstruction.solvers.circulant import CirculantPpxa
from petrecon.reconstruction.solvers.poisson_term import PoissonTerm
from petrecon.reconstruction.solvers.row_groups import partition, row_norms_squared

UPPER = 2.2


def dense(operator):
    return aslinearoperator(operator) @ np.eye(operator.shape[1])


def likelihood(scan, data, x):
    seen = data.model.seen.ravel()
    rows = (system_matrix(data) * scan.factors.reshape(-1, 1))[seen]
    return sum(
        cp.sum(cp.kl_div(scan.counts[t].ravel()[seen], scan.frame_scales[t] * rows @ x[t] + 0.3))
        for t in range(scan.n_frames)
    )


def check(objective, x, data, found, variable=None):
    """`found` is our value of the `variable` that the frames x follow from, or of x itself."""
    variable = x if variable is None else variable
    best = cp.Problem(cp.Minimize(objective), [x >= 0, x <= UPPER * data.support.reshape(1, -1)]).solve(
        solver=cp.CLARABEL
    )
    inside = x.value[:, data.support.ravel()]
    assert inside.min() < 1e-5 and inside.max() > UPPER - 1e-5, "both ends of the box must be active"
    variable.value = found.reshape(variable.shape).astype(float)
    assert objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("solver", ["circulant", "row-groups"])
@pytest.mark.parametrize("rings", [1, 2])
@pytest.mark.slow
def test_the_published_criterion(solver, rings):
    scan = tiny_scan(rings)
    data = data_term(scan, scan.grid, 0.0)
    wavelets, subbands = space_time_wavelets(data.shape)
    weights = np.broadcast_to(0.1 * (subbands > 0), data.shape)
    tv = px.TotalVariation(data.shape, 0.8, spacing=scan.grid.voxel_size_mm[rings == 1 :])
    image = petrecon.reconstruct(
        scan,
        prior=[px.Term(px.L1(weights), wavelets), tv],
        solver=solver,
        max_activity=UPPER,
        tolerance=5e-6 if solver == "row-groups" else 0,
        iterations=12000 if rings == 1 else 5000,
    )
    x, filters = cp.Variable((scan.n_frames, data.support.size)), tv.term().operator
    flat = cp.vec(x, order="C")
    responses = cp.reshape(dense(filters) @ flat, (filters.output_shape[0], -1), order="C")
    check(
        likelihood(scan, data, x)
        + weights.ravel() @ cp.abs(dense(wavelets) @ flat)
        + 0.8 * cp.sum(cp.norm(responses, axis=0)),
        x,
        data,
        image.values,
    )


@pytest.mark.parametrize(("rings", "has_guide"), [(1, False), (2, False), (1, True)])
@pytest.mark.slow
def test_the_learned_criterion_with_anatomy_and_about_a_guide(rings, has_guide):
    scan = tiny_scan(rings, 7)
    data, grid = data_term(scan, scan.grid, 5.0), scan.grid
    pilot = pilot_image(data, fwhm_mm=10.0)
    whitening = whiten(data, pilot)
    basis = learn_basis(pilot, whitening)
    prior = AdaptiveTv(basis, whitening, grid, 0.05, np.random.default_rng(1).random(grid.shape, np.float32), DEFAULTS)
    local, sparse = (each.block for each in prior.blocks)
    if has_guide:
        prior.expect_guide(lambda components, strength: np.roll(components, 1, axis=-1) * data.support)
    solver = CirculantPpxa(PoissonTerm(data, whitening), prior, pilot, UPPER)
    solver.start()
    px.solve(solver.steps(), tolerance=0, max_iterations=6000)
    assert np.abs(local.householder[1:]).max() > 0.01, "the prior must have adapted"
    assert local.linear_term.any() != has_guide, "a guide takes the place of the Bregman term"

    rank, n_axes = basis.rank, len(local.spacing)
    assert 1 < rank < 7, "the frames must be confined to a few components"
    components = cp.Variable((rank, data.support.size))
    x = (whitening.noise[:, None] * prior.basis) @ components
    gradient = dense(px.Gradient(grid.shape, local.spacing)).reshape(n_axes, data.support.size, -1)
    normals = local.normals.reshape(n_axes, -1, 1)
    guided = gradient - normals * (normals * gradient).sum(axis=0)
    householder, thresholds, linear_term, *guide = (
        each.reshape(-1, data.support.size).astype(float) for each in prior.arrays().values()
    )
    assert not has_guide or guide[0].any(), "the guide must have been made"
    difference = components - sum(guide)

    penalty = sparse.weight * sparse.by_level @ cp.abs(dense(px.Wavelet(grid.shape)) @ difference[0])
    penalty -= cp.sum(cp.multiply(linear_term, components[:rank]))
    for k in range(rank):
        row = (householder[k] * householder - (np.arange(rank) == k)[:, None]) * local.scales[:, None]
        turned = [sum(cp.multiply(row[j], each @ difference[j]) for j in range(rank)) for each in guided]
        size = cp.norm(cp.vstack(turned), axis=0)
        penalty += thresholds[k] @ size
    objective = likelihood(scan, data, x) + penalty / whitening.likelihood_weight
    check(objective, x, data, solver.x, components)
    assert x.value.min() > -1e-3 and (x.value - UPPER * data.support.ravel()).max() < 1e-3


class Differences(px.Functional):
    """Half the squared differences between frames. It has a gradient and no prox."""

    lipschitz = 4.0

    def __call__(self, x):
        return 0.5 * np.square(np.diff(x, axis=0)).sum()

    def gradient(self, x):
        return -np.diff(np.diff(x, axis=0), axis=0, prepend=0, append=0).astype(x.dtype)


def test_a_smooth_term_beside_a_prox():
    scan = tiny_scan()
    data, terms = data_term(scan, scan.grid, 0.0), [Differences(), px.L1(0.2)]
    image = petrecon.reconstruct(scan, prior=terms, max_activity=UPPER, tolerance=0, iterations=4000)
    x = cp.Variable((scan.n_frames, data.support.size))
    penalty = 0.5 * cp.sum_squares(cp.diff(x, axis=0)) + 0.2 * cp.sum(cp.abs(x))
    check(likelihood(scan, data, x) + penalty, x, data, image.values)


@pytest.mark.parametrize("options", [{}, {"rings": 3}, {"rings": 2, "tof": True}])
def test_row_groups_are_orthogonal(options):
    scan = tiny_scan(**options)
    data = data_term(scan, scan.grid.resized(voxel_size_mm=3.5), 4.0)
    rows, masks = (
        system_matrix(data).reshape(-1, scan.layout.n_views, scan.layout.n_bins, data.support.size),
        partition(data.model.projector),
    )
    assert np.all(np.sum(masks, axis=0) == 1)
    for mask in masks:
        for view in rows.swapaxes(0, 1):
            assert (np.abs(view[mask]) > 1e-6).sum(axis=0).max(initial=0) <= 1
    assert np.allclose(
        row_norms_squared(data.model.projector, masks).reshape(rows.shape[:3]),
        np.square(rows).sum(axis=-1),
        rtol=1e-4,
        atol=1e-5,
    )
