"""The entries on a device, and the pass over them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from petrecon.projection.tensors import Tensor, TensorWarp, tensor, torch
from petrecon.reconstruction.likelihood import em
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.projection import Projection, Views
from petrecon.reconstruction.likelihood.shard import AtBins, Pass, Shard, clear
from petrecon.reconstruction.solvers import bin_operations

_SHORT = ("factors", "metric")  # bfloat16, which NumPy holds as uint16
_BYTES_PER_ENTRY = 32  # with the solver's arrays and a pass's own


def _ratio(values: Tensor, bins: dict[str, Tensor]) -> Tensor:
    counts, factors = bins["counts"], bins["factors"].float()
    return counts * factors / torch.maximum(factors * (values + bins["offsets"]), float(em.TINY_MEAN) * counts)


def _relaxed(relaxation: float, state: Tensor, bins: dict[str, Tensor]) -> Tensor:
    p = bins["counts"] / state - bins["offsets"]
    return (p - state / bins["metric"]) / relaxation - p


def _prox(relaxation: float, state: Tensor, bins: dict[str, Tensor]) -> Tensor:
    counts, metric, shifted = bins["counts"], bins["metric"].float(), relaxation * state + bins["offsets"]
    larger = (shifted.abs() + (shifted**2 + 4 * counts / metric).sqrt()) / 2
    return torch.where(shifted > 0, counts / larger, metric * larger)


# Those of every iteration. The rest run a few times in all, and on the host.
_ON_DEVICE: dict[Callable, Callable] = {
    clear: lambda values, bins: torch.zeros_like(values),
    em.EM_RATIO.apply: _ratio,
    bin_operations.WEIGH.apply: lambda values, bins: values * bins["metric"],
    bin_operations.before_projecting: _relaxed,
    bin_operations.after_projecting: _prox,
}


def _to_host(values: Tensor) -> np.ndarray:
    is_short = values.dtype == torch.bfloat16
    return values.view(torch.int16).cpu().numpy().view(np.uint16) if is_short else values.cpu().numpy()


def _from_host(name: str, values: np.ndarray) -> Tensor:
    if name in _SHORT:
        return torch.tensor(values.view(np.int16)).view(torch.bfloat16)
    return torch.tensor(values.astype(np.int32 if name == "columns" else np.float32))


def _at_entries(function: AtBins, spans: list[tuple[int, slice]], values: Tensor, arrays: dict[str, Tensor]) -> None:
    on_device = _ON_DEVICE.get(getattr(function, "func", function))
    for frame, span in spans:
        own = {name: array[span] for name, array in arrays.items()}
        if on_device:
            values[span] = on_device(*getattr(function, "args", ()), values[span], own)
            continue
        on_host, result = {name: _to_host(array) for name, array in own.items()}, _to_host(values[span])
        function(frame, result, on_host)
        values[span] = torch.tensor(result)
        if "metric" in own:
            own["metric"].copy_(_from_host("metric", on_host["metric"]))


class DeviceShard(Shard):
    """Groups of frames stay on the device while they fill under half of it. The others go there for each pass."""

    def __init__(self, projection: Projection, subsets: list[np.ndarray], device: torch.device) -> None:
        super().__init__(projection, subsets, None)
        self.device, self._projector = device, projection.projector.on(device)
        self._warps = {
            id(each): TensorWarp(each.places, each.input_shape, each.output_shape, device) for each in projection.warps
        }
        self.room_bytes = torch.cuda.mem_get_info(device)[0] / 2 if device.type == "cuda" else np.inf
        self._tensors: list[dict[str, Tensor]] = []

    def add_group(self, frames: slice, entries: dict[str, np.ndarray]) -> None:
        self.room_bytes -= _BYTES_PER_ENTRY * len(entries["counts"])
        own = {name: _from_host(name, values) for name, values in entries.items() if name != "pointers"}
        self._groups.append((frames, {"pointers": entries["pointers"]}))
        self._tensors.append({name: each.to(self.device) for name, each in own.items()} if self.room_bytes > 0 else own)

    def forget_solver(self) -> None:
        self._tensors = [
            {name: each for name, each in own.items() if name not in ("metric", "state")} for own in self._tensors
        ]

    def _moved(self, images: Tensor, acquisitions: Any, *, is_adjoint: bool = False) -> Tensor:
        """All in the place of one acquisition, or each in that of its own."""
        if self.projection.is_still:
            return images
        warps = [self._warps[id(self.projection.warps[a])] for a in acquisitions]
        parts = zip(warps, images.chunk(len(warps)))
        return torch.cat([warp.adjoint(part) if is_adjoint else warp.forward(part) for warp, part in parts])

    def _entries(self, pointers: np.ndarray, place: int, columns: Tensor) -> Iterator[tuple[int, slice, Tensor]]:
        """For each acquisition: its entries in the view at this place, and their rows in that view's sinogram."""
        n_bins, n_columns = len(self._projector.plan.radial), len(self._projector.plan.column_z)
        for i, ends in enumerate(pointers[:, place * n_bins : (place + 1) * n_bins + 1]):
            span, sizes = slice(int(ends[0]), int(ends[-1])), torch.tensor(np.diff(ends), device=self.device)
            yield (
                i,
                span,
                torch.repeat_interleave(sizes, output_size=span.stop - span.start) * n_columns + columns[span],
            )

    def _batches(self, weights: np.ndarray, frames: slice, store: Any, views: Views) -> Iterator[tuple]:
        """Each batch's pointers, whose places its images take, and two matrices: from the given images to those that
        are projected, and from their projections to its acquisitions."""
        matrix = weights if weights.ndim == 2 else np.diag(weights)
        for batch, pointers, is_shared in self.projection.batches(
            frames, store, views, matrix.shape[1] if weights.ndim == 2 else np.inf
        ):
            own = matrix[self.projection.acquisitions.frame[batch]]
            before, after = (np.eye(own.shape[1]), own) if is_shared else (own, np.eye(len(own)))
            yield pointers, batch[:1] if is_shared else batch, tensor(before, self.device), tensor(after, self.device)

    def pass_of_tensors(self, images: Tensor | None, what: Pass) -> Tensor | None:
        """As `sweep`, with the result returned."""
        operation, projector, first = what.operation, self._projector, self._firsts[what.subsets.start]
        views = Views(self.views[first : self._firsts[what.subsets.stop]], first)
        back = np.ones_like(what.weights) if what.mixing is None else what.mixing
        out = (
            torch.zeros(back.shape[-1], *self.projection.grid.shape, device=self.device) if operation.backward else None
        )
        for (frames, store), kept in zip(self._groups, self._tensors):
            for name in {*operation.arrays, *["state"] * operation.in_state} - set(kept):
                kept[name] = torch.zeros_like(kept["factors" if name in _SHORT else "counts"])
            own = {name: each.to(self.device) for name, each in kept.items()}
            values, spans = (
                own["state"] if operation.in_state else torch.empty_like(own["counts"]),
                self.projection.spans(frames, store, views),
            )
            arrays = {name: own[name] for name in operation.arrays}
            _at_entries(operation.prepare, spans, values, arrays)
            for pointers, places, before, after in (
                self._batches(what.weights, frames, store, views) if images is not None else ()
            ):
                packed = projector.packed(self._moved(torch.tensordot(before, images, 1), places))
                for place, view in enumerate(views.numbers.tolist()):
                    lines = projector.view(packed, view).flatten(0, 2)
                    for i, span, rows in self._entries(pointers, place, own["columns"]):
                        values[span] += lines[rows] @ after[i]
            _at_entries(operation.apply, spans, values, arrays)
            for pointers, places, before, after in self._batches(back, frames, store, views) if out is not None else ():
                packed, plan = projector.empty(len(before)), projector.plan
                for place, view in enumerate(views.numbers.tolist()):
                    lines = packed.new_zeros(len(plan.radial), len(plan.tof_centres), projector.n_planes, len(before))
                    for i, span, rows in self._entries(pointers, place, own["columns"]):
                        lines.view(-1, len(before)).index_add_(0, rows, values[span, None] * after[i])
                    projector.add_view(lines, view, packed)
                out += torch.tensordot(before.T, self._moved(projector.unpacked(packed), places, is_adjoint=True), 1)
            for name in {"metric", "state"} & set(own):
                kept[name] = own[name].to(kept[name].device)
        return out

    def sweep(self, images: np.ndarray | None, what: Pass, out: np.ndarray | None) -> None:
        found = self.pass_of_tensors(None if images is None else tensor(images, self.device), what)
        if out is not None and found is not None:
            out[...] = found.cpu().numpy()

    def _of_frame(self, frame: int, name: str) -> Tensor:
        (frames, store), kept = next(each for each in zip(self._groups, self._tensors) if frame < each[0][0].stop)
        own = [span for t, span in self.projection.spans(frames, store, Views(self.views)) if t == frame]
        return kept[name][own[0].start : own[-1].stop]

    def of_frame(self, frame: int, name: str) -> np.ndarray:
        return _to_host(self._of_frame(frame, name))

    def put(self, frame: int, name: str, values: np.ndarray) -> None:
        self._of_frame(frame, name).copy_(_from_host(name, values))


class DeviceData(PoissonData):
    """The data term, with its entries on a device."""

    _shard: DeviceShard

    def __init__(self, device: torch.device, *arguments: Any, **options: Any) -> None:
        self.device = device
        super().__init__(*arguments, **options)

    def _new_shard(self, share: int, folder: Any) -> Shard:
        subsets = self.subsets()
        return DeviceShard(self.model.projection, [subsets[each] for each in self._stored], self.device)

    def sweep_of_tensors(
        self, operation: Any, images: Tensor, mixing: np.ndarray, subset: tuple[int, int] = (0, 1)
    ) -> Tensor:
        """As `sweep`, for components that are on the device already."""
        found = self._shard.pass_of_tensors(images, self.new_pass(operation, mixing, subset))
        assert found is not None
        return found
