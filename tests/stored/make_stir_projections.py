"""Writes stir-image.hv, and STIR's projections of it: stir-tof.hs, and stir-span3.hs with mashed views.

Run it in this folder, with the Python of conda-forge's STIR 6.3. The projector is parallelproj's, one ray to a bin.
"""

import os

import numpy as np
import stir


def template(span, mashing, tof):
    """A small scanner whose first view is turned, so that a wrong sign of that offset would show."""
    scanner = stir.Scanner.get_scanner_from_name("Discovery 690")  # for its TOF, which Python cannot set
    scanner.set_type(stir.Scanner.User_defined_scanner)
    scanner.set_num_rings(3)
    scanner.set_num_detectors_per_ring(48)
    scanner.set_inner_ring_radius(400)
    scanner.set_average_depth_of_interaction(5)
    scanner.set_ring_spacing(40)
    scanner.set_default_bin_size(24)
    scanner.set_max_num_non_arccorrected_bins(19)
    scanner.set_default_num_arccorrected_bins(19)
    scanner.set_intrinsic_azimuthal_tilt(-0.1)
    scanner.set_num_detector_layers(1)
    for name in ("blocks_per_bucket", "crystals_per_block", "crystals_per_singles_unit"):
        getattr(scanner, f"set_num_axial_{name}")(1)
        getattr(scanner, f"set_num_transaxial_{name}")(1)
    scanner.set_up()
    return stir.ProjDataInfo.construct_proj_data_info(scanner, span, 2, 24 // mashing, 19, False, 11 * tof)


exam = stir.ExamInfo()
exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
indices = stir.IndexRange3D(stir.Int3BasicCoordinate((0, -8, -8)), stir.Int3BasicCoordinate((4, 8, 8)))
origin, sizes = stir.FloatCartesianCoordinate3D(0, 0, 0), stir.FloatCartesianCoordinate3D(20, 24, 24)
image = stir.FloatVoxelsOnCartesianGrid(exam, indices, origin, sizes)
z, y, x = np.indices((5, 17, 17)) - np.reshape([2, 8, 8], (3, 1, 1, 1))
blobs = [(1, 0, 0, 0, 12), (4, 1, -2, 4, 2), (2, -1, 4, 1, 2)]
values = sum(a * np.exp(-((z - k) ** 2 + (y - j) ** 2 + (x - i) ** 2) / width) for a, k, j, i, width in blobs)
image.fill(values.astype(np.float32).flat)
image.write_to_file("stir-image.hv")
os.remove("stir-image.ahv")
for name, info in (("tof", template(1, 1, True)), ("span3", template(3, 2, False))):
    data, projector = stir.ProjDataInMemory(exam, info), stir.ForwardProjectorByBinParallelproj()
    projector.set_up(info, image)
    projector.forward_project(data, image)
    data.write_to_file(f"stir-{name}.hs")
