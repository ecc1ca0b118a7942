"""The iteration of `CirculantPpxa` on a device.

The blocks are made on the host. Each has a function here for its step, and its arrays are mirrored on the device. They
come back only when the prior adapts, and for an image or a checkpoint. A block without a function steps on the host.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft

from petrecon.projection.tensors import Tensor, along, tensor, torch
from petrecon.proximal.driver import Solver
from petrecon.reconstruction.device.counts import DeviceData
from petrecon.reconstruction.solvers import bin_operations
from petrecon.reconstruction.solvers.circulant import CirculantPpxa


class _Mirror:
    """The device's copy of each host array, made when it is first asked for."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._copies = device, dict[int, tuple[np.ndarray, Tensor]]()
        self._changed: set[int] = set()
        self._cosines: dict[int, Tensor] = {}

    def __call__(self, array: np.ndarray, *, changes: bool = False) -> Tensor:
        if id(array) not in self._copies:
            self._copies[id(array)] = array, tensor(array, self.device)
        self._changed |= {id(array)} if changes else set()
        return self._copies[id(array)][1]

    def to_host(self, *only: np.ndarray) -> None:
        for array, copy in (self._copies[key] for key in self._changed if not only or key in map(id, only)):
            array[...] = copy.cpu().numpy()

    def forget(self) -> None:
        self._copies, self._changed = {}, set()

    def cosines(self, images: Tensor, *, is_inverse: bool = False) -> Tensor:
        """The orthonormal cosine transform of (image, z, y, x)."""
        for axis, n in enumerate(images.shape[1:], 1):
            if n not in self._cosines:
                self._cosines[n] = tensor(fft.dct(np.eye(n), axis=0, norm="ortho"), self.device)
            images = along(self._cosines[n].T if is_inverse else self._cosines[n], images, axis)
        return images


def _box(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    state = on(block.state, changes=True)
    v = state + relaxation * along(on(block.basis), e, 0)
    p = torch.minimum(v.clamp(min=0), on(block.upper)[:, None, None, None]) * on(block.support)
    state.copy_(v - relaxation * p)
    return float(block.weight) * along(on(block.basis).T, p - v, 0)


def _local_tv(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    """Fields are (component, axis, z, y, x)."""
    state, h, scales = on(block.state, changes=True), on(block.householder)[:, None], on(block.scales).view(-1, 1, 1, 1)
    axes = list(zip(range(4 - len(block.spacing), 4), block.spacing))

    def directional(field: Tensor) -> Tensor:
        return field - on(block.normals) * (on(block.normals) * field).sum(1, True) if len(block.normals) else field

    def reflected(field: Tensor) -> Tensor:
        return h * (h * field).sum(0) - field

    differences = [e.diff(dim=a, append=e.narrow(a, -1, 1)) * scales / size for a, size in axes]
    v = state + relaxation * directional(torch.stack(differences, 1))
    local, thresholds = reflected(v), on(block.thresholds)[:, None]
    removed = reflected(local * thresholds / torch.maximum(local.square().sum(1, True).sqrt(), thresholds + 1e-20))
    state.copy_(v - relaxation * (v - removed))
    divergence = torch.zeros_like(e)
    for flux, (a, size) in zip(directional(removed).unbind(1), axes):
        zeros = torch.zeros_like(flux.narrow(a, 0, 1))
        divergence += flux.narrow(a, 0, flux.shape[a] - 1).diff(dim=a, prepend=zeros, append=zeros) / size
    return on(block.linear_term) + scales * divergence


def _sparsity(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    def transformed(image: Tensor, *, is_adjoint: bool) -> Tensor:
        image = image.clone()
        for corner, levels in block.wavelet.stages[:: -1 if is_adjoint else 1]:
            for axis, (matrix, _) in levels.items():
                image[corner] = along(on(matrix).T if is_adjoint else on(matrix), image[corner], axis)
        return image

    state, out = on(block.state, changes=True), torch.zeros_like(e)
    v, limit = (
        state + relaxation * transformed(e[0], is_adjoint=False),
        block.weight / block.step_size * on(block.by_level),
    )
    removed = v.clamp(-limit.view_as(v), limit.view_as(v))
    state.copy_(v - relaxation * (v - removed))
    out[0] = -block.step_size * transformed(removed, is_adjoint=True)
    return out


def _centred(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    if block.centre is not None:
        e = torch.cat([e[: len(block.centre)] - on(block.centre), e[len(block.centre) :]])
    return _STEPS[type(block.block).__name__](block.block, on, e, relaxation)


def _gaussian(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    state, gains = on(block.state, changes=True), on(block.gains)
    v = state + relaxation * gains * on.cosines(e)
    moved = on(block.pull) * (on(block.target) - v)
    state.copy_(v - relaxation * (v + moved))
    return on.cosines(float(block.step_size) * gains * moved, is_inverse=True)


def _poisson(block: Any, on: _Mirror, e: Tensor, relaxation: float) -> Tensor:
    data: DeviceData = block.data
    if block.iteration < block.n_partial:
        parts, turn = on(block.state, changes=True), block.iteration % data.n_parts
        before = parts[turn].clone()
        for part in [turn] if block.iteration else range(data.n_parts):
            parts[part] = data.sweep_of_tensors(bin_operations.ppxa_step(1.0), e, block.mixing, (part, data.n_parts))
        back = parts.sum(0) + bool(block.iteration) * (data.n_parts - 1) * (parts[turn] - before)
    else:
        back = data.sweep_of_tensors(bin_operations.ppxa_step(relaxation), e, block.mixing)
    block.iteration += 1
    return float(block.whitening.likelihood_weight) * (back - along(on(block.shares), on(block.sensitivity), 0))


# By the block's class. Each returns its part of the right-hand side, η Lᵀ(p - v).
_STEPS: dict[str, Callable[[Any, _Mirror, Tensor, float], Tensor]] = {
    "BoxBlock": _box,
    "LocalTv": _local_tv,
    "FirstSparsity": _sparsity,
    "Centred": _centred,
    "GaussianBlock": _gaussian,
    "PoissonBlock": _poisson,
}


class DevicePpxa(CirculantPpxa):
    def __init__(self, device: torch.device, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on = _Mirror(device)

    def steps(self) -> Solver:
        """It yields the host's `x`, which may be out of date."""
        on, relaxation = self._on, self._relaxation
        while True:
            x, e, gap = on(self.x, changes=True), on(self._e, changes=True), 0.0
            rhs = torch.zeros_like(x)
            for block in self._blocks:
                if step := _STEPS.get(type(block).__name__):
                    rhs += step(block, on, e, relaxation)
                else:
                    part = np.zeros_like(self.x)
                    gap = max(gap, block.step(e.cpu().numpy(), relaxation, part))
                    rhs += tensor(part, on.device)
            of_data, of_laplacian, constant = on(self._q).T[..., None, None, None]
            q = of_data * on(self._spectrum.data) + of_laplacian * on(self._spectrum.laplacian) + constant
            g = on.cosines(on.cosines(rhs) / q, is_inverse=True)
            e.copy_(x + 2 * g)
            x += relaxation * g
            ahead, size = (float((on(self._inside) * each.square()).sum()) for each in (e - x, x))
            self.iteration += 1
            if self.iteration in self.prior.adapts_at:
                on.to_host()
                self.prior.adapt(self.iteration, self.x)
                on.forget()
            yield (
                self.x,
                max((ahead / max(size, 1.0)) ** 0.5 * relaxation / (2 - relaxation), gap * self.prior.checks_gaps),
            )

    def unclipped(self) -> np.ndarray:
        self._on.to_host(self.x)
        return super().unclipped()

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        self._on.to_host()
        return super().arrays()
