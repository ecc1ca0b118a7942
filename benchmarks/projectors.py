"""Our projector beside parallelproj's on the CPU, on equal threads, with one ray per bin and the same views.

micromamba create -y -p ENV -c conda-forge libparallelproj
python benchmarks/projectors.py ENV/lib/libparallelproj_c.so    (about 2 minutes on two cores)
"""

import ctypes
import sys

import numpy as np
from measuring import fastest

from petrecon.geometry import load_scanner
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.kernels.filters import FWHM_PER_SIGMA
from petrecon.projection import Projector


def line_ends(layout, views):
    """Two arrays (plane, view, bin, 3) of z, y, x in mm."""
    s, angle = layout.radial_mm(), layout.view_angles_rad[views, None]
    z, rise = (each[:, None, None] for each in (layout.plane_z_mm, layout.segment_rise_mm[layout.plane_segment]))
    half = np.sqrt(layout.scanner.line_radius_mm**2 - s**2)
    ends = [
        (
            z + side * rise / 2,
            s * np.sin(angle) + side * half * np.cos(angle),
            s * np.cos(angle) - side * half * np.sin(angle),
        )
        for side in (-1, 1)
    ]
    return [np.stack(np.broadcast_arrays(*each), axis=-1).astype(np.float32) for each in ends]


def peer(library, layout, grid, views, image):
    """Its forward and back projections as functions, and the sinogram that the first fills."""
    start, end = line_ends(layout, views)
    lines, back = np.zeros((*start.shape[:3], layout.n_tof_bins), np.float32), np.zeros_like(image)
    origin, size = np.float32([grid.axis_mm(axis)[0] for axis in range(3)]), np.float32(grid.voxel_size_mm)
    rest = [origin, size, lines, ctypes.c_longlong(start.size // 3), np.int32(grid.shape)]
    if layout.is_tof:
        sigma_mm = np.float32([layout.scanner.tof_fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA])
        rest += [ctypes.c_float(layout.tof_bin_ps * MM_PER_PS), sigma_mm, np.float32([0]), ctypes.c_float(3)]
        rest += [ctypes.c_short(layout.n_tof_bins), ctypes.c_ubyte(0), ctypes.c_ubyte(0)]

    def call(direction, volume):
        arguments = (each.ctypes if isinstance(each, np.ndarray) else each for each in (start, end, volume, *rest))
        getattr(library, f"joseph3d_{direction}{'_tof_sino' * layout.is_tof}")(*arguments)

    return lambda: call("fwd", image), lambda: call("back", back), lines


def compare(library, name, every):
    model = load_scanner(name)
    layout, grid, views = model.layout, model.grid, np.arange(0, model.layout.n_views, every)
    z, y, x = np.ix_(*map(grid.axis_mm, range(3)))
    image = np.exp(-((x - 40) ** 2 + (y + 20) ** 2 + 4 * z**2) / 5000).astype(np.float32)
    ours, (forward, back, lines) = Projector(layout, grid, rays=1), peer(library, layout, grid, views, image)
    sinogram = ours.forward(image, views)
    forward()
    # Its TOF bins run the other way.
    difference = np.linalg.norm(np.moveaxis(lines, -1, 0)[::-1] - sinogram) / np.linalg.norm(sinogram)
    for work, own, theirs in (
        ("forward", lambda: ours.forward(image, views), forward),
        ("back", lambda: ours.adjoint(sinogram, views), back),
    ):
        own_s, their_s = fastest(own, 4), fastest(theirs, 1)
        print(f"| {name}, {len(views)} views, {work} | {own_s:.3f} | {their_s:.2f} | {their_s / own_s:.0f} |")
    print(f"the sinograms differ by {difference:.1%}", flush=True)


if __name__ == "__main__":
    compare(ctypes.CDLL(sys.argv[1]), "hrplus", 4)
    compare(ctypes.CDLL(sys.argv[1]), "mct", 56)
