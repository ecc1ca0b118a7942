"""Siemens' 32-bit list mode (PETLINK bin addresses), as the Biograph mMR writes it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from petrecon._jit import kernel
from petrecon.errors import InputError, about, warn
from petrecon.geometry import ScannerModel, SinogramLayout, crystals
from petrecon.geometry.models import known_model
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import Header
from petrecon.io.formats.raw_data import Events
from petrecon.io.formats.siemens.sinogram import read_header_facts, stored_segments

_WORDS_AT_ONCE = 2**21
_MAX_STRAY_SHARE = 0.01


@kernel()
def _decode(words: np.ndarray, clock_ms: int, planes: np.ndarray, rays: np.ndarray, out: np.ndarray) -> tuple:
    """Top bits 01 are a prompt and 00 a delayed, with a bin address; 100 is the time in ms. Other tags are skipped.

    `planes` and `rays` take the address's parts to the new layout. out[0] gets delayeds and out[1] prompts.
    """
    counts, stray, n_rays = np.zeros(2, np.int64), 0, np.uint32(len(rays))
    for word in words:
        if word >> 31:
            if word >> 29 == 4:
                stray += word & 0x1FFFFFFF < clock_ms
                clock_ms = max(clock_ms, word & 0x1FFFFFFF)
            continue
        address = np.uint32(word & 0x3FFFFFFF)
        sinogram = address // n_rays
        if sinogram >= len(planes):
            stray += 1
        elif planes[sinogram] >= 0:
            kind = word >> 30
            out[kind, 0, counts[kind]] = clock_ms
            out[kind, 1, counts[kind]] = rays[address - sinogram * n_rays] + planes[sinogram]
            counts[kind] += 1
    return counts[0], counts[1], clock_ms, stray


class SiemensListMode:
    """A header and its file of words. The header's duration and word count are not trusted."""

    def __init__(self, header: Header, model: ScannerModel | None = None) -> None:
        stated = read_header_facts(header, model)
        self._header, self._stored = header, stated.layout
        if header.integer("LM event and tag words format (bits)", 32) != 32 or stated.layout.is_tof:
            raise InputError("is 64-bit or TOF list mode; histogram it with Siemens' e7 tools, and give the sinograms")
        if header.number("timing tagwords interval (msec)", 1) <= 0:
            raise InputError("has no time tags, so its events cannot be timed; give sinograms")
        usual = model or known_model(stated.layout.scanner.name)
        span = usual.layout.span if usual and stated.layout.span == 1 else stated.layout.span
        self.header_facts = replace(stated, layout=stated.layout.rebinned(span=span), frames=None)

    def efficiency(self, layout: SinogramLayout) -> None:
        return None

    def _tables(self, layout: SinogramLayout) -> tuple[np.ndarray, np.ndarray]:
        stored = self._stored
        old, new = crystals.plane_of_ring_pair(stored), crystals.plane_of_ring_pair(layout)
        planes = np.full(stored.n_planes + 1, -1)
        planes[old] = new
        if (
            np.any(planes[old][old >= 0] != new[old >= 0])
            or np.any(new[old < 0] >= 0)
            or stored.n_views % layout.n_views
        ):
            raise InputError(
                f"holds {stored.describe()}, which cannot be sorted into the layout asked for; "
                "change --span or --mashing"
            )
        order = [
            np.flatnonzero(stored.plane_segment == stored.segments.index(each)) for each in stored_segments(stored)
        ]
        views = np.arange(stored.n_views) // (stored.n_views // layout.n_views)
        return planes[np.concatenate(order)], (
            (views[:, None] * layout.n_bins + np.arange(layout.n_bins)) * layout.n_planes
        ).ravel()

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        planes, rays = self._tables(layout)
        path, clock_ms, n_stray = self._header.beside(self._header.text("name of data file")), 0, 0
        out, size = np.empty((2, 2, _WORDS_AT_ONCE), np.int64), path.stat().st_size
        first_ms = None
        with about(path), open(path, "rb") as file:
            file.seek(min(max(self._header.integer("data offset in bytes", 0), 0), size))
            if (size - file.tell()) % 4:
                warn(f"{path.name} ends within a word, so it is truncated; the whole words are used")
            while len(words := np.fromfile(file, "<u4", _WORDS_AT_ONCE)):
                if first_ms is None and len(tags := words[words >> 29 == 4]):
                    # The scanner's clock need not start with the scan.
                    first_ms = clock_ms = int(tags[0] & 0x1FFFFFFF)
                n_delayeds, n_prompts, clock_ms, stray = _decode(words, clock_ms, planes, rays, out)
                if first_ms:
                    out[:, 0] -= first_ms
                if stray > _MAX_STRAY_SHARE * len(words) + 10:
                    raise InputError(
                        "is full of impossible bin addresses or times; it is damaged, or not what its header says"
                    )
                n_stray += stray
                yield Events(
                    out[1, :, :n_prompts], out[0, :, :n_delayeds], clock_ms - (first_ms or 0) + 1, file.tell() / size
                )
        if (first_ms or 0) > 1000:
            warn(f"{path.name}: the first time tag is {(first_ms or 0) / 1000:g} s, which is taken as the scan's start")
        if n_stray:
            warn(f"{path.name} has {n_stray} words with an impossible bin address or time, which were skipped")


SIEMENS_LIST_MODE = Format(
    description="Siemens list mode",
    recognises=lambda sample: dialect_of(sample) == "Siemens list mode",
    read_header=lambda path, model: read_header_facts(Header(path), model),
    open_events=lambda path, model: SiemensListMode(Header(path), model),
)
