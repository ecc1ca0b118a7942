"""The fused step of the default's total variation, against its definition. The image spans several runs."""

import numpy as np
import pytest
from helpers import relative_error

from petrecon.proximal import Gradient
from petrecon.reconstruction.priors.adaptive_tv.local_tv import LocalTv


@pytest.mark.parametrize("is_guided", [False, True])
@pytest.mark.parametrize(("shape", "spacing"), [((1, 190, 181), (0.3, 0.2)), ((9, 67, 70), (0.5, 0.3, 0.2))])
def test_a_step_is_the_prox_between_differences_and_their_transpose(shape, spacing, is_guided):
    rng, steps, relaxation = np.random.default_rng(0), np.array([0.04, 0.02, 0.01]), 1.7
    x, e, weights, curves = rng.random((4, 3, *shape), np.float32)
    normals = rng.uniform(-0.5, 0.5, (len(spacing), *shape)) if is_guided else np.zeros((len(spacing), *shape))
    tv = LocalTv(spacing, steps, normals if is_guided else None, weights.copy())
    tv.rotate_basis(curves / np.linalg.norm(curves, axis=0), 0.05 * weights)
    tv.linear_term[...] = rng.normal(size=x.shape)
    tv.start(x, relaxation)
    state, rhs, gradient = tv.state.copy(), np.zeros_like(x), Gradient(shape, spacing)
    tv.step(e, relaxation, rhs)

    def directional(field):
        return field - normals * (normals * field).sum(axis=0)

    def reflected(fields):
        return tv.householder[:, None] * (tv.householder[:, None] * fields).sum(axis=0) - fields

    v = state + relaxation * np.array([s * directional(gradient.forward(u)) for s, u in zip(np.sqrt(steps), e)])
    share = tv.thresholds / np.maximum(np.linalg.norm(reflected(v), axis=1), tv.thresholds)
    assert 0.02 < (share[1:] == 1).mean() < 0.98, "the prox must remove some gradients whole, and others in part"
    removed = reflected(share[:, None] * reflected(v))
    pushed = np.array([s * gradient.adjoint(directional(each)) for s, each in zip(np.sqrt(steps), removed)])
    assert relative_error(tv.state, v - relaxation * (v - removed)) < 1e-5
    assert relative_error(tv.linear_term - rhs, pushed) < 1e-4
