"""A key that changes the meaning of the numbers is used or refused."""

import gzip
import re
import zipfile
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import REFERENCE, needs_reference, small_model

import petrecon
from petrecon import InputError
from petrecon.data import nuclide

FORMATS = REFERENCE.parent / "faults" / "formats"


@pytest.fixture(scope="module")
def scan():
    return replace(petrecon.simulate("cylinder", small_model(tof=True), counts=1e4, frames="1x60"), truth=None)


def written(scan, path, *lines, without=None):
    """The scan as Interfile, with further lines in its header."""
    petrecon.save(scan, path)
    text = re.sub(f"(?im)^.*({without}).*\n", "", path.read_text()) if without else path.read_text()
    first, _, rest = text.partition("\n")
    path.write_text("\n".join([first, *lines, rest]))
    return path


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("horizontal bed translation := continuous", "continuous bed motion"),
        ("gantry tilt angle (degrees) := 12", "tilt"),
        ("number of energy windows := 2", "energy windows"),
        ("Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := Generic", "generic"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(scan, tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        petrecon.import_scan(written(scan, tmp_path / "a.hs", line, without=re.escape(line.partition(" :=")[0][:16])))


def test_tof_bins_are_as_wide_as_their_mashing_says(scan, tmp_path):
    lines = ("size of timing bin (ps) := 50", "TOF mashing factor := 5")
    path = written(scan, tmp_path / "a.hs", *lines, without="unmashed TOF time bins \\(ps|TOF mashing")
    assert petrecon.import_scan(path).layout.tof_bin_ps == 250


def test_the_bed_is_compared_and_kept(scan, tmp_path):
    first, second = (
        written(scan, tmp_path / f"{mm}.hs", f"start horizontal bed position (mm) := {mm}") for mm in (100, 300)
    )
    with pytest.raises(InputError, match="200 mm from the data"):
        petrecon.import_scan(first, background=second)
    petrecon.save(petrecon.import_scan(first), tmp_path / "again.hs")
    assert petrecon.import_scan(tmp_path / "again.hs").metadata["BedPosition"][0] == 100


def test_a_background_of_another_duration(scan, tmp_path):
    longer = replace(scan, frames=petrecon.Frames.parse("1x600"))
    with pytest.warns(UserWarning, match="600 s where frame 1"):
        petrecon.import_scan(written(scan, tmp_path / "a.hs"), background=written(longer, tmp_path / "b.hs"))


def test_the_nuclides_of_calibration_sources():
    assert nuclide("Ge-68").half_life_s == pytest.approx(270.95 * 86400, rel=1e-3)
    assert nuclide("22Na").half_life_s == pytest.approx(2.6019 * 365.25 * 86400, rel=1e-3)


def test_sizes_past_the_limits_are_refused_from_their_headers(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((1024, 1024, 1024))
    header.set_data_dtype("uint8")
    header.set_sform(np.eye(4), 1)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + np.random.default_rng(0).bytes(2**21)))
    with pytest.raises(InputError, match="limit|at most"):
        petrecon.load(tmp_path / "a.nii.gz")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("counts.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": (3, 2**15, 2**15)})
    with pytest.raises(InputError, match="limit|at most"):
        petrecon.import_scan(tmp_path / "a.npz", scanner="prt-1-2d")


@needs_reference
class TestFilesOfOthers:
    @pytest.fixture(autouse=True)
    def _reader(self):
        pytest.importorskip("petsird")

    def test_modules_out_of_coincidence_have_no_efficiency(self):
        assert np.mean(petrecon.import_scan(FORMATS / "lut.petsird").factors == 0) > 0.4

    def test_dead_time_counts_for_both_photons(self):
        assert petrecon.import_scan(FORMATS / "dead.petsird").live_fraction == pytest.approx(0.49, abs=0.01)

    def test_a_bed_that_moves(self):
        with pytest.raises(InputError, match="bed moves by 100 mm"):
            petrecon.import_scan(FORMATS / "bed.petsird")

    def test_the_gantrys_alignment(self):
        plain, aligned = (petrecon.import_scan(FORMATS / f"{name}.petsird") for name in ("point", "aligned"))
        assert np.linalg.norm(aligned.to_ras - plain.to_ras) == pytest.approx(50)

    def test_frames_shorter_than_the_time_blocks(self):
        with pytest.warns(UserWarning, match="blocks of 10 s"):
            totals = petrecon.import_scan(FORMATS / "block.petsird", frames="4x5").counts.totals
        assert np.ptp(totals) < 0.1 * totals.mean()

    def test_a_cts_padding_is_air(self):
        assert petrecon.io.load_volume(FORMATS / "ct-pad-4095").values[0, 0, 0] == -1000
