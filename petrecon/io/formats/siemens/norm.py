"""The norm in components of the Biograph mMR and mCT.

The layout and the formulas are those that STIR (BinNormalisationFromECAT8) and NiftyPET use.
"""

import math

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import SinogramLayout, crystals
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import Binary, Header
from petrecon.io.formats.interfile.wrappers import open_header
from petrecon.io.formats.siemens.sinogram import stored_planes

_NEEDED = ("geometric effects", "crystal interference", "crystal efficiencies", "axial effects")
_DEAD_TIME = ("paralyzing ring dt parameters", "non-paralyzing ring dt parameters")
_RINGS_PER_BUCKET = 8
_OTHER_SCANNER = "expand it with the scanner's own tools, and give that sinogram as --norm"


def _components(header: Header) -> dict[str, np.ndarray]:
    path, first, end = header.data_place()
    found = {}
    for k in range(1, min(header.integer("number of normalization components"), 64) + 1):
        name = header.text(f"normalization component[{k}]").lower()
        if name in (*_NEEDED, *_DEAD_TIME):
            shape, offset = (
                tuple(header.integers(f"matrix size[{k}]")[::-1]),
                header.integer(f"data offset in bytes[{k}]"),
            )
            data = Binary(path, np.dtype("<f4"), [first + offset], [[1.0]], end)
            data.require(min(offset, min(shape) - 1), first + offset + 4 * math.prod(shape))
            found[name] = next(data.blocks(0, [shape]))
            if not (np.abs(found[name]) < 1e6).all() or (name in _NEEDED and found[name].min() < 0):
                raise InputError(f"its {name} are negative, huge or not numbers, so it is damaged; copy it again")
    if missing := [name for name in _NEEDED if name not in found]:
        raise InputError(f"lacks the component '{missing[0]}', so it is no mMR's or mCT's norm; {_OTHER_SCANNER}")
    return found


class SiemensNorm:
    """With G, I, E and A the first four components, a bin's efficiency is a sum over its views v and ring pairs:

    Σ I[bin, v mod 9] E[r₁, c₁] E[r₂, c₂] G[r₁ + r₂, bin] / A[the pair's plane at the norm's own span]
    """

    def __init__(self, header: Header) -> None:
        self._parts = _components(header)
        self._span, self._most_difference = (
            header.integer("axial compression"),
            header.integer("maximum ring difference"),
        )

    def _checked(self, layout: SinogramLayout) -> tuple[np.ndarray, ...]:
        """G and I at the layout's bins; E by our crystal numbers; and 1 / A by ring pair."""
        scanner, (geometry, interference, efficiencies, axial) = layout.scanner, (self._parts[name] for name in _NEEDED)
        n_bins = geometry.shape[-1]
        if efficiencies.shape != (scanner.n_rings, scanner.n_detectors) or layout.n_bins > n_bins:
            raise InputError(f"is the norm of another scanner than {scanner.name}; give this one's")
        if layout.bin_size_mm:
            raise InputError(
                "is a norm for crystal pairs, and the data are arc-corrected; give them as they were measured"
            )
        own = layout.without_tof().rebinned(span=self._span, max_ring_difference=self._most_difference)
        shapes = geometry.shape, interference.shape[:-1], axial.shape
        if shapes != ((2 * scanner.n_rings - 1, n_bins), (n_bins,), (own.n_planes,)) or not axial.all():
            raise InputError(f"its components do not have the sizes of an mMR's or mCT's; {_OTHER_SCANNER}")
        by_plane = np.ones(own.n_planes + 1, np.float32)  # the last is for pairs beyond the norm's ring difference
        by_plane[stored_planes(own)] = 1 / axial
        bins = np.arange(layout.n_bins) - layout.n_bins // 2 + n_bins // 2
        real = np.roll(efficiencies, 1, axis=1) * crystals.real_crystals(scanner)  # the file numbers crystals one lower
        return geometry[:, bins], interference[bins], real, by_plane[crystals.plane_of_ring_pair(own)]

    def efficiency(self, layout: SinogramLayout) -> np.ndarray:
        geometry, interference, efficiencies, by_ring_pair = self._checked(layout)
        by_view = interference.T[np.arange(layout.scanner.n_detectors // 2) % interference.shape[1]]
        sums = crystals.pair_sums(layout, efficiencies, by_ring_pair=by_ring_pair, by_view=by_view)
        sums *= geometry[layout.plane_ring_sum, None]
        return sums

    def survival(self, layout: SinogramLayout) -> None:
        return None

    def live_fractions(self, singles: np.ndarray) -> np.ndarray | None:
        """A crystal is live for exp(p x / (1 + q x)) / (1 + q x) of the time, with x half of its bucket's singles rate.

        A pair's is the product of two. One number serves a frame: the square of the crystals' mean.
        """
        n_rings = len(self._parts["crystal efficiencies"])
        p, q = (self._parts.get(name, np.zeros(0)) for name in _DEAD_TIME)
        if (
            not p.shape == q.shape == (n_rings,)
            or n_rings % _RINGS_PER_BUCKET
            or singles.shape[1] % (n_rings // _RINGS_PER_BUCKET)
        ):
            return None
        x = (
            singles.reshape(len(singles), n_rings // _RINGS_PER_BUCKET, -1)[:, np.arange(n_rings) // _RINGS_PER_BUCKET]
            / 2
        )
        with np.errstate(all="ignore"):
            live = np.square((np.exp(p[:, None] * x / (1 + q[:, None] * x)) / (1 + q[:, None] * x)).mean(axis=(1, 2)))
        if not np.all((live > 0.05) & (live <= 1)):
            raise InputError("its dead-time parameters do not fit the data's singles; give --dead-time")
        return live


SIEMENS_NORM = Format(
    description="a Siemens norm in components",
    recognises=lambda sample: dialect_of(sample) == "Siemens norm",
    read_norm=lambda path, model: SiemensNorm(open_header(path)),
)
