"""The projector and the warps on PyTorch's tensors, on any device. They are the same linear maps as the kernels'.

A view is projected in two steps. A sparse matrix sums the image's columns along z into the nodes of each ray. Each
segment then takes those sums at the heights where its lines pass the nodes, weighted by the timing kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from petrecon.errors import InputError, missing_extra, unknown
from petrecon.projection._kernels import Plan, taps_of_view

try:
    import torch
    from torch import Tensor
    from torch.nn import functional
except ImportError:
    raise missing_extra("torch", "--device") from None

_KEPT_TAP_BYTES = 2**31  # on the device. The taps of further views are made when they are needed


def torch_device(name: str) -> torch.device:
    """From what `--device` takes."""
    kind, _, number = name.lower().partition(":")
    found = {"torch-cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if kind not in found or not (number or "0").isdecimal():
        raise unknown("device", name, ["cpu", *found])
    if int(number or 0) >= found[kind]:
        raise InputError(f"PyTorch finds no device {name}; install a build of it for your GPU, or drop --device")
    return torch.device("cpu" if kind == "torch-cpu" else name.lower())


def tensor(values: Any, device: torch.device) -> Tensor:
    """A float32 copy."""
    return torch.tensor(np.ascontiguousarray(values, np.float32), device=device)


def along(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """A matrix applied along one axis."""
    return (values.movedim(axis, -1) @ matrix.T).movedim(-1, axis)


class _Linear(torch.autograd.Function):
    """The gradient of a linear map is its transpose, so nothing of the forward pass is kept."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, apply: Callable, transpose: Callable) -> Tensor:
        ctx.maps = transpose, apply
        return apply(values.float()).to(values.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return _Linear.apply(gradient, *ctx.maps), None, None


class _Taps(NamedTuple):
    node_at: Tensor
    starts: Tensor
    pixels: Tensor
    weights: Tensor


class TensorProjector:
    """`matrices` take an image's z, y and x to the packed planes and pixels: they hold the resolution model."""

    def __init__(self, plan: Plan, matrices: list[np.ndarray], device: torch.device) -> None:
        self.plan, self.device, self._taps, self._tap_bytes = plan, device, dict[int, _Taps](), 0
        border = int(plan.n_pixels[2])
        padded = matrices[0], *(np.pad(each, ((border, border), (0, 0))) for each in matrices[1:])
        self._matrices = [tensor(each, device) for each in padded]
        chords_mm = 2 * np.sqrt(plan.ring_radius**2 - np.square(plan.radial.mean(axis=1)))
        self._lengths_mm = tensor(np.hypot.outer(plan.rise_mm, chords_mm), device)
        self._tof_centres, self._tof_table = tensor(plan.tof_centres, device), tensor([*plan.tof_table, 0], device)
        self.n_planes = len(plan.column_z) // len(plan.tof_centres)
        segment, z = plan.column_row[: self.n_planes], plan.column_z[: self.n_planes]
        self._planes = [torch.tensor(z[segment == s] + plan.reach_z, device=device) for s in range(len(plan.rise))]

    def packed(self, images: Tensor) -> Tensor:
        """(image, z, y, x) as (pixel, z, image), with as many empty planes at each end as a line can leave it by."""
        for axis, matrix in enumerate(self._matrices, 1):
            images = along(matrix, images, axis)
        return functional.pad(images.permute(2, 3, 1, 0), (0, 0, *[self.plan.reach_z] * 2)).flatten(0, 1).contiguous()

    def empty(self, n_images: int) -> Tensor:
        """Zeros, as `packed` lays them out."""
        nz, ny, nx = map(len, self._matrices)
        return torch.zeros(ny * nx, nz + 2 * self.plan.reach_z, n_images, device=self.device)

    def unpacked(self, packed: Tensor) -> Tensor:
        """The transpose of `packed`."""
        images = packed.unflatten(0, (len(self._matrices[1]), -1))[:, :, self.plan.reach_z : -self.plan.reach_z]
        images = images.permute(3, 2, 0, 1)
        for axis, matrix in enumerate(self._matrices, 1):
            images = along(matrix.T, images, axis)
        return images

    def _taps_of(self, view: int) -> _Taps:
        if view in self._taps:
            return self._taps[view]
        taps = _Taps(*(torch.tensor(each, device=self.device) for each in taps_of_view(self.plan, view)))
        if self._tap_bytes < _KEPT_TAP_BYTES:
            self._taps[view], self._tap_bytes = taps, self._tap_bytes + sum(each.nbytes for each in taps)
        return taps

    def _segment(self, taps: _Taps, segment: int, n_packed: int) -> tuple[Tensor, Tensor]:
        """Which rows of the nodes' sums each plane takes, (bin, 2 x node, plane); and their weights, (bin, TOF, 2 x
        node)."""
        shift = self.plan.z_fraction + taps.node_at * float(self.plan.rise[segment])
        below, length_mm = shift.floor(), self._lengths_mm[segment, :, None, None]
        weights = length_mm * torch.cat([1 - (shift - below), shift - below], dim=1)[:, None]
        if len(self._tof_centres) > 1:
            samples = (
                taps.node_at[:, None] * length_mm - self._tof_centres[:, None]
            ).abs() * self.plan.tof_samples_per_mm
            whole = samples.long().clamp(max=len(self._tof_table) - 2)
            timing = torch.lerp(self._tof_table[whole], self._tof_table[whole + 1], samples - whole)
            weights = weights * (timing * (samples < len(self._tof_table) - 2)).repeat(1, 1, 2)
        rows = n_packed * torch.arange(below.numel(), device=self.device).view_as(below) + below.long()
        return torch.cat([rows, rows + 1], dim=1)[..., None] + self._planes[segment], weights

    def view(self, packed: Tensor, view: int) -> Tensor:
        """(bin, TOF bin, plane, image)."""
        taps, (_, n_packed, n) = self._taps_of(view), packed.shape
        nodes = functional.embedding_bag(
            taps.pixels, packed.flatten(1), taps.starts.flatten(), mode="sum", per_sample_weights=taps.weights
        ).view(-1, n)
        parts = (self._segment(taps, segment, n_packed) for segment in range(len(self._planes)))
        return torch.cat([(weights @ nodes[rows].flatten(2)).unflatten(2, (-1, n)) for rows, weights in parts], dim=2)

    def add_view(self, values: Tensor, view: int, packed: Tensor) -> None:
        """Add the transpose of `view` to `packed`."""
        taps, (_, n_packed, n) = self._taps_of(view), packed.shape
        nodes = torch.zeros(taps.starts.numel() * n_packed, n, device=self.device)
        for segment, own in enumerate(values.split([len(each) for each in self._planes], dim=2)):
            rows, weights = self._segment(taps, segment, n_packed)
            nodes.index_add_(0, rows.flatten(), (weights.mT @ own.flatten(2)).view(-1, n))
        of_tap = (
            torch.searchsorted(
                taps.starts.flatten(), torch.arange(len(taps.pixels), dtype=torch.int32, device=self.device), right=True
            )
            - 1
        )
        packed.index_add_(0, taps.pixels, nodes.view(-1, n_packed, n)[of_tap] * taps.weights[:, None, None])

    def apply(self, values: Tensor, views: list[int], *, is_adjoint: bool) -> Tensor:
        """From (image, z, y, x) to (image, TOF bin, plane, view, bin), or back, with gradients."""

        def forward(images: Tensor) -> Tensor:
            packed = self.packed(images)
            return torch.stack([self.view(packed, view) for view in views]).permute(4, 2, 3, 0, 1)

        def adjoint(sinograms: Tensor) -> Tensor:
            packed = self.empty(len(sinograms))
            for view, own in zip(views, sinograms.permute(3, 4, 1, 2, 0)):
                self.add_view(own, view, packed)
            return self.unpacked(packed)

        values = values if values.is_floating_point() else values.float()
        return _Linear.apply(values, *((adjoint, forward) if is_adjoint else (forward, adjoint)))


class TensorWarp:
    """From the source voxel (z, y, x), (3, ...), of every second target voxel: see `Warp.places`."""

    def __init__(self, places: np.ndarray, source: tuple, target: tuple, device: torch.device) -> None:
        self._places, self._source, self._target = tensor(places, device), source, target

    def forward(self, images: Tensor) -> Tensor:
        size = [2 * n - 1 for n in self._places.shape[1:]]
        z, y, x = functional.interpolate(self._places[None], size, mode="trilinear", align_corners=True)[0]
        places = torch.stack([x, y, z.clamp(0, self._source[0] - 1)], dim=-1)[tuple(map(slice, self._target))]
        grid = (2 * places + 1) / places.new_tensor(self._source[::-1]) - 1
        return functional.grid_sample(images[None], grid[None], align_corners=False)[0]

    def adjoint(self, images: Tensor) -> Tensor:
        with torch.enable_grad():
            zeros = images.new_zeros((len(images), *self._source), requires_grad=True)
            return torch.autograd.grad(self.forward(zeros), zeros, images)[0]
