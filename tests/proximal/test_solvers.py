"""Each solver against CVXPY, on a problem of its class."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import relative_error
from scipy.sparse.linalg import aslinearoperator

import petrecon.proximal as px
from petrecon import InputError

N = 12
_rng = np.random.default_rng(0)
A, B, START, POINT = (
    _rng.standard_normal((20, N)),
    3 * _rng.standard_normal(20),
    np.zeros(N),
    2 * _rng.standard_normal(N),
)
WAVELET, DIFFERENCES = px.Wavelet((N,), name="db2", levels=2), px.Gradient((N,))
SQUARES, SPARSE, BOX = px.LeastSquares(B, A), px.Composed(px.L1(2.0), WAVELET), px.Box(-0.2, 0.6)
INNER = {"inner_tolerance": 1e-10, "inner_iterations": 300}


def dense(operator):
    return aslinearoperator(operator) @ np.eye(operator.shape[1])


def optimum(*parts, n=N):
    x = cp.Variable(n)
    costs = {
        "squares": lambda: cp.sum_squares(A @ x - B) / 2,
        "sparse": lambda: 2 * cp.norm1(dense(WAVELET) @ x),
        "tv": lambda: 0.7 * cp.tv(x),
        "near": lambda: cp.sum_squares(x - POINT) / 2,
    }
    objective = sum(costs[part]() if isinstance(part, str) else part(x) for part in parts if part != "box")
    cp.Problem(cp.Minimize(objective), [x >= -0.2, x <= 0.6] * ("box" in parts)).solve(solver=cp.CLARABEL)
    return x.value


SOLVERS = {
    "forward-backward": (lambda: px.forward_backward(SPARSE, SQUARES, START), ("squares", "sparse")),
    "FISTA": (lambda: px.fista(SPARSE, SQUARES, START), ("squares", "sparse")),
    "Douglas-Rachford": (lambda: px.douglas_rachford(SPARSE, SQUARES, START, step=0.1), ("squares", "sparse")),
    "Dykstra": (lambda: px.dykstra(SPARSE, BOX, POINT), ("near", "sparse", "box")),
    "parallel Dykstra": (lambda: px.parallel_dykstra([SPARSE, BOX], POINT), ("near", "sparse", "box")),
    "dual forward-backward": (lambda: px.dual_forward_backward(px.L1(0.7), DIFFERENCES, POINT), ("near", "tv")),
    "DR[FB]": (lambda: px.dr_fb(SPARSE, SQUARES, BOX, START, step=0.1, **INNER), ("squares", "sparse", "box")),
    "FB[DR]": (lambda: px.fb_dr(SPARSE, SQUARES, BOX, START, **INNER), ("squares", "sparse", "box")),
    "FB[Dykstra]": (lambda: px.fb_dykstra(SPARSE, SQUARES, BOX, START, **INNER), ("squares", "sparse", "box")),
    "PPXA": (
        lambda: px.ppxa([SQUARES, SPARSE, BOX], START, step=0.05, weights=[2, 1, 1]),
        ("squares", "sparse", "box"),
    ),
    "PPXA+": (
        lambda: px.ppxa_plus(
            [px.Term(px.LeastSquares(B), A), px.Term(px.L1(0.7), DIFFERENCES, weight=3), px.Term(BOX, weight=10)], START
        ),
        ("squares", "tv", "box"),
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_reach_the_optimum(name):
    make, parts = SOLVERS[name]
    result = px.solve(make(), tolerance=1e-8, max_iterations=20000)
    assert result.converged
    assert np.allclose(result.x, optimum(*parts), atol=2e-4)


def test_accelerated_ppxa_has_ppxas_iterates_and_reaches_the_optimum():
    frame = px.ShiftedWavelets(WAVELET)
    plain = px.ppxa(
        [px.Composed(SQUARES, frame.T), px.Composed(BOX, frame.T), px.L1(2.0)], frame @ POINT / 2, step=0.05
    )
    fast = px.accelerated_ppxa([SQUARES, BOX], [px.L1(2.0)], frame, POINT, step=0.05)
    for (x, _), (y, _) in itertools.islice(zip(plain, fast), 20):
        assert np.allclose(x, y, atol=1e-10)
    c = cp.Variable(2 * N)
    image = dense(frame).T @ c
    cp.Problem(cp.Minimize(cp.sum_squares(A @ image - B) / 2 + 2 * cp.norm1(c)), [image >= -0.2, image <= 0.6]).solve(
        solver=cp.CLARABEL
    )
    assert np.allclose(frame.T @ px.solve(fast, tolerance=1e-8, max_iterations=20000).x, image.value, atol=2e-4)


def test_ppxa_iterates_are_pyproximals():
    pyproximal = pytest.importorskip("pyproximal")
    theirs = []
    terms = [pyproximal.L2(b=POINT), pyproximal.L1(sigma=0.4), pyproximal.Box(-0.2, 0.6)]
    pyproximal.optimization.primal.PPXA(
        terms, B[:N].copy(), tau=0.7, eta=1.5, niter=25, tol=None, callback=lambda x: theirs.append(x.copy())
    )
    ours = px.ppxa([px.LeastSquares(POINT), px.L1(0.4), BOX], B[:N], step=0.7, relaxation=1.5)
    assert len(theirs) == 25 and np.allclose([x.copy() for x, _ in itertools.islice(ours, 25)], theirs, atol=1e-6)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_split_rows_with_tv_blocks_deblur_counts(as_matrix):
    shape, rng = (6, 6), np.random.default_rng(1)
    blur = px.Convolution(np.outer([1, 2, 1], [1, 3, 1]) / 20, shape)
    counts, tv = rng.poisson(2 * (blur @ rng.uniform(0, 4, shape)) + 0.5), px.TotalVariation(shape, 0.1)
    term = px.Poisson(counts, 2.0, 0.5)
    groups = px.split_rows(term, dense(blur).round(12), shape) if as_matrix else px.split_rows(term, blur)
    found = px.solve(
        px.ppxa([*groups, *tv.blocks(), px.Box()], np.ones(shape), step=0.5), tolerance=1e-6, max_iterations=6000
    ).x
    x = cp.Variable(36, nonneg=True)
    responses = cp.reshape(dense(tv.term().operator) @ x, (2, 25), order="C")
    cp.Problem(
        cp.Minimize(
            cp.sum(cp.kl_div(counts.ravel(), 2 * dense(blur) @ x + 0.5)) + 0.1 * cp.sum(cp.norm(responses, axis=0))
        )
    ).solve(solver=cp.CLARABEL)
    assert relative_error(found.ravel(), x.value) < 3e-3


def test_the_driver_says_why_it_stopped():
    def run(**options):
        return px.solve(px.forward_backward(SPARSE, SQUARES, START), **options)

    limited = run(max_iterations=4, objective=px.Sum([SPARSE, SQUARES]))
    assert (
        limited.reason == "iteration limit" and np.all(np.diff(limited.objectives) < 0) and len(limited.residuals) == 4
    )
    assert run(callback=lambda x, residuals: len(residuals) == 2).reason == "stopped"
    with pytest.raises(InputError, match="convergence needs"):
        px.forward_backward(SPARSE, SQUARES, START, step=3 / SQUARES.lipschitz)
    with pytest.raises(FloatingPointError):
        px.solve(px.ppxa([px.L1(), BOX], POINT * np.nan))
