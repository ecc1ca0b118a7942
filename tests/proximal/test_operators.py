import pickle

import numpy as np
import pytest
import pywt
from helpers import relative_error
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator, lsqr

import petrecon.proximal as px

_rng = np.random.default_rng(0)
KERNEL = _rng.random((3, 5))
OPERATORS = {
    "identity": px.Identity((3, 4)),
    "diagonal": px.Diagonal(_rng.random(4), (3, 4)),
    "convolution": px.Convolution(KERNEL, (6, 8), decimation=2),
    "gradient": px.Gradient((2, 4, 5), (2.0, 0.5)),
    "shift": px.Shift((3, 4), (1, 2)),
    "stack": px.Stack([px.Identity((6, 8)), px.Convolution(KERNEL, (6, 8))]),
    "matrix": px.as_operator(_rng.random((5, 12)), (3, 4)),
    "filters": px.TotalVariation((6, 7), filter="sobel").term().operator,
    "interval wavelets": px.Wavelet((3, 17, 9)),
    "tensor product": px.Wavelet((5, 8, 9), axes=(0,)) @ px.Wavelet((5, 8, 9), axes=(1, 2)),
    "periodic wavelets": px.Wavelet((8, 16), name="sym4", levels=2, boundary="periodic"),
    "shifted wavelets": px.ShiftedWavelets(px.Wavelet((8, 10), levels=2)),
    "dual tree": px.DualTree((16, 8), levels=2),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_norm_and_frame_bound_hold_on_the_matrix(name):
    operator = aslinearoperator(pickle.loads(pickle.dumps(OPERATORS[name])))
    matrix = operator @ np.eye(operator.shape[1])
    assert relative_error(operator.H @ np.eye(operator.shape[0]), matrix.T) < 1e-12
    largest = np.linalg.norm(matrix, 2) ** 2
    assert px.power_iteration(OPERATORS[name], tolerance=1e-8) == pytest.approx(largest, rel=5e-3)
    assert OPERATORS[name].norm_squared() >= largest * (1 - 1e-9)
    if bound := OPERATORS[name].frame_bound:
        assert relative_error(matrix.T @ matrix, bound * np.eye(matrix.shape[1])) < 1e-9


def test_scipy_solves_with_our_operators():
    x = _rng.random((6, 8))
    assert (
        relative_error(lsqr(OPERATORS["stack"], (OPERATORS["stack"] @ x).ravel(), atol=1e-12, btol=1e-12)[0], x.ravel())
        < 1e-8
    )


def test_convolution_is_scipys():
    x = _rng.random((6, 8))
    assert np.allclose(px.Convolution(KERNEL, (6, 8)) @ x, ndimage.convolve(x, KERNEL, mode="wrap"))


def test_periodic_wavelets_are_pywavelets():
    x = _rng.random((16, 16))
    theirs = pywt.coeffs_to_array(pywt.wavedec2(x, "db2", "periodization", 2))[0]
    assert np.allclose(px.Wavelet((16, 16), name="db2", levels=2, boundary="periodic") @ x, theirs)


@pytest.mark.parametrize("n", [*range(1, 40), 130])
def test_interval_wavelets_fit_any_length_and_cancel_quadratics(n):
    wavelet = px.Wavelet((n,), name="db3", levels=4)
    matrix = np.array([wavelet @ unit for unit in np.eye(n)])
    assert np.allclose(matrix @ matrix.T, np.eye(n), atol=1e-10)
    assert np.allclose(
        (wavelet @ (np.linspace(0, 1, n) + 1) ** 2)[np.broadcast_to(wavelet.subbands, n) > 0], 0, atol=1e-9
    )


def test_the_dual_tree_tells_the_diagonals_apart():
    frame, (y, x) = px.DualTree((64, 64)), np.indices((64, 64))
    for sign in (1, -1):
        energies = np.square(frame @ np.cos(2 * np.pi * 6 * (x + sign * y) / 64)).sum(axis=(1, 2))
        assert energies.max() > 10 * energies.min()
