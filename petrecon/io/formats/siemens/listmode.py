"""Siemens' 32-bit list mode (PETLINK bin addresses), as the Biograph mMR and mCT write it.

An address is ((TOF index x planes + plane) x views + view) x bins + bin. Delayeds have the TOF index past the last.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from petrecon.errors import InputError, about, warn
from petrecon.geometry import ScannerModel, SinogramLayout, crystals
from petrecon.geometry.models import known_model
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.dialects import dialect_of
from petrecon.io.formats.interfile.header import Header
from petrecon.io.formats.interfile.wrappers import open_header
from petrecon.io.formats.raw_data import Events
from petrecon.io.formats.siemens.sinogram import read_header_facts, stored_planes, stored_tof_bins
from petrecon.kernels.compiling import kernel

_WORDS_AT_ONCE = 2**21
_MAX_STRAY_SHARE = 0.01
_LEFT_OUT, _IMPOSSIBLE = -1, -2


@kernel()
def _decode(words: np.ndarray, clock_ms: int, planes: np.ndarray, rays: np.ndarray, out: np.ndarray) -> tuple:
    """Top bits 01 are a prompt and 00 a delayed, with a bin address; 100 is the time in ms. Other tags are skipped.

    `planes` and `rays` take the address's parts to the new layout. In these and in `out`, row 0 is for delayeds and
    row 1 for prompts.
    """
    counts, stray, n_rays = np.zeros(2, np.int64), 0, np.uint32(rays.shape[1])
    for word in words:
        if word >> 31:
            if word >> 29 == 4:
                stray += word & 0x1FFFFFFF < clock_ms
                clock_ms = max(clock_ms, word & 0x1FFFFFFF)
            continue
        address = np.uint32(word & 0x3FFFFFFF)
        sinogram, kind = address // n_rays, word >> 30
        if sinogram >= planes.shape[1] or planes[kind, sinogram] == _IMPOSSIBLE:
            stray += 1
        elif planes[kind, sinogram] >= 0:
            out[kind, 0, counts[kind]] = clock_ms
            out[kind, 1, counts[kind]] = rays[kind, address - sinogram * n_rays] + planes[kind, sinogram]
            counts[kind] += 1
    return counts[0], counts[1], clock_ms, stray


class SiemensListMode:
    """A header and its file of words. The header's duration and word count are not trusted."""

    def __init__(self, header: Header, model: ScannerModel | None = None) -> None:
        stated = read_header_facts(header, model)
        self._header, self._stored = header, stated.layout
        is_raw = "raw data" in header.text("SMS-MI header name space", "").lower()
        if header.integer("LM event and tag words format (bits)", 32) != 32 or is_raw:
            raise InputError("is 64-bit list mode; histogram it with Siemens' e7 tools, and give the sinograms")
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
        planes, views = planes[stored_planes(stored)], np.arange(stored.n_views) // (stored.n_views // layout.n_views)
        tof_bins = np.array(stored_tof_bins(stored))[:, None] * layout.is_tof
        prompts = np.where(planes < 0, _LEFT_OUT, tof_bins * layout.n_planes + planes).ravel()
        past_the_last = np.full(len(planes) * stored.is_tof, _IMPOSSIBLE)
        delayeds = np.tile(planes, stored.n_tof_bins + stored.is_tof)
        rays = (views[:, None] * layout.n_bins + np.arange(layout.n_bins)).ravel() * layout.n_planes
        return np.array([delayeds, np.r_[prompts, past_the_last]]), np.array([rays, rays * layout.n_tof_bins])

    def _tags(self, words: np.ndarray, clock_ms: int, first_ms: int) -> dict[str, np.ndarray]:
        """Top bits 101 are a bucket's singles rate, and 1110 a gating device's tag. Each gets the time before it."""
        tags = words[words >= 2**31].astype(np.int64)
        time_ms = np.maximum.accumulate(np.where(tags >> 29 == 4, tags & 0x1FFFFFFF, clock_ms)) - first_ms
        bucket, rate = tags >> 19 & 0x3FF, (tags & 0x7FFFF) * self._header.number("singles scale factor", 8)
        is_singles = (tags >> 29 == 5) & (bucket < self._header.integer("total number of singles blocks", 0))
        return {
            "singles": np.column_stack([time_ms, bucket, rate])[is_singles],
            "triggers": np.column_stack([time_ms, tags])[tags >> 28 == 14],
        }

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        planes, rays = self._tables(layout)
        (path, start, size), clock_ms, n_stray = self._header.data_place(), 0, 0
        out, first_ms = np.empty((2, 2, _WORDS_AT_ONCE), np.int64), None
        with about(path), open(path, "rb") as file:
            file.seek(min(start + max(self._header.integer("data offset in bytes", 0), 0), size))
            if (size - file.tell()) % 4:
                warn(f"{path.name} ends within a word, so it is truncated; the whole words are used")
            while len(words := np.fromfile(file, "<u4", min(_WORDS_AT_ONCE, (size - file.tell()) // 4))):
                if first_ms is None and len(tags := words[words >> 29 == 4]):
                    # The scanner's clock need not start with the scan.
                    first_ms = clock_ms = int(tags[0] & 0x1FFFFFFF)
                others = self._tags(words, clock_ms, first_ms or 0)
                n_delayeds, n_prompts, clock_ms, stray = _decode(words, clock_ms, planes, rays, out)
                if first_ms:
                    out[:, 0] -= first_ms
                if stray > _MAX_STRAY_SHARE * len(words) + 10:
                    raise InputError(
                        "is full of impossible bin addresses or times; it is damaged, or not what its header says"
                    )
                n_stray += stray
                end_ms, found = clock_ms - (first_ms or 0) + 1, (out[1, :, :n_prompts], out[0, :, :n_delayeds])
                yield Events(*found, end_ms, file.tell() / size, singles=others["singles"], triggers=others["triggers"])
        if (first_ms or 0) > 1000:
            warn(f"{path.name}: the first time tag is {(first_ms or 0) / 1000:g} s, which is taken as the scan's start")
        if n_stray:
            warn(f"{path.name} has {n_stray} words with an impossible bin address or time, which were skipped")


SIEMENS_LIST_MODE = Format(
    description="Siemens list mode",
    recognises=lambda sample: dialect_of(sample) == "Siemens list mode",
    read_header=lambda path, model: read_header_facts(open_header(path), model),
    open_events=lambda path, model: SiemensListMode(open_header(path), model),
)
