"""Sinograms (.scn), norms (.nrm), attenuation (.atn) and scatter."""

from dataclasses import replace

import numpy as np

from petrecon.data import Sinograms
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel, SinogramLayout, load_scanner
from petrecon.geometry.layout import span_segments
from petrecon.io.formats.format import Format
from petrecon.io.formats.inveon.header import Header, file_type, warn_of_sides
from petrecon.io.formats.raw_data import HeaderFacts, RawData

_EMISSION, _NORM, _ATTENUATION, _SCATTER = 2, 3, 4, 9
_MODELS = {2500: "focus-220", 5000: "inveon", 5001: "inveon"}
_CORRECTIONS = ("normalization", "attenuation", "scatter", "decay_correction")


def _facts(header: Header, model: ScannerModel | None) -> HeaderFacts:
    if model is None and (number := int(header.number("model", 0))) not in _MODELS:
        raise InputError(f"is of model {number}, whose rings are not known; give --scanner with a TOML file")
    scanner = (model or load_scanner(_MODELS[number])).scanner
    is_even = header.number("arc_correction_applied", 0) or header.number("arc_correction", 0)
    layout = SinogramLayout(
        scanner=scanner,
        segments=span_segments(int(header.number("span")), min(int(header.number("ring_difference")), scanner.n_rings)),
        n_views=int(header.number("y_dimension")),
        n_bins=int(header.number("x_dimension")),
        bin_size_mm=10 * header.number("transaxial_bin_size") if is_even else None,
    )
    if (kind := header.number("file_type")) != _EMISSION:
        return HeaderFacts(layout=layout, frames=header.frames if kind == _SCATTER else None, is_norm_sense_open=True)
    applied = tuple(name for name in _CORRECTIONS if header.number(f"{name}_applied", 0))
    return HeaderFacts(layout=layout, frames=header.frames, precorrected=applied, **header.study())


def read_sinograms(path: PathLike, model: ScannerModel | None) -> RawData:
    """Segments run 0, -1, +1... Which of a pair is which is left to the counts. Attenuation is given as survival."""
    header = Header(path)
    stated, kind = _facts(header, model), header.number("file_type")
    layout, is_view_first = stated.layout, header.number("data_order", 1) == 0
    data = header.data((layout.n_planes * layout.n_views, layout.n_bins))
    scales = header.of_frames("scale_factor", 1).astype(np.float32)
    order = sorted(range(len(layout.segments)), key=lambda i: (abs(sum(layout.segments[i])), i))

    def frame(t: int) -> np.ndarray:
        out, first = np.empty(layout.shape, np.float32), 0
        for planes in (layout.plane_segment == segment for segment in order):
            n = int(planes.sum())
            block = data[t, first : (first := first + n * layout.n_views)]
            out[planes] = (
                block.reshape(-1, n, layout.n_bins).swapaxes(0, 1)
                if is_view_first
                else block.reshape(n, -1, layout.n_bins)
            )
        with np.errstate(all="ignore"):
            return 1 / np.maximum(out * scales[t], 1) if kind == _ATTENUATION else out * scales[t]

    sinograms = Sinograms((header.n_frames, *layout.shape), frame)
    if kind != _EMISSION:
        return RawData(header_facts=stated, sinograms=sinograms)
    warn_of_sides()
    dead_time = header.of_frames("deadtime_correction", 1)
    return RawData(
        header_facts=replace(stated, is_segment_sign_open=True),
        sinograms=sinograms,
        is_histogram=True,
        live_fraction=1 / dead_time if dead_time.min() >= 1 and dead_time.max() > 1 else None,
    )


INVEON_SINOGRAM = Format(
    description="an Inveon or microPET sinogram",
    recognises=lambda sample: file_type(sample) in (_EMISSION, _NORM, _ATTENUATION, _SCATTER),
    read_header=lambda path, model: _facts(Header(path), model),
    read_sinograms=read_sinograms,
)
