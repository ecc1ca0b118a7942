"""One study, written in many dialects of time, gives one answer or is refused."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import nibabel
import numpy as np
import pytest
from pydicom import Dataset, dcmread
from pydicom.uid import ExplicitVRLittleEndian

import petrecon
from petrecon.data.instants import Instant
from petrecon.data.nuclides import NUCLIDES
from petrecon.data.timeline import Timing, settle
from petrecon.io import load_frames, load_image, load_labels, load_tacs
from petrecon.io.formats.dicom.nuclides import codes_by_name

TRUE_BQ_PER_ML = 5000.0


def item(**facts):
    one = Dataset()
    one.update({key: value for key, value in facts.items() if value is not None})
    return one


def write_slice(path, value, z, tracer, **facts):
    usual = {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.128", "SeriesInstanceUID": "1.2.3", "Modality": "PT"}
    usual |= {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [0, 0, 4 * z], "Units": "BQML"}
    usual |= {"PixelSpacing": [4, 4], "RescaleSlope": f"{value / 1e4:.8g}", "RescaleIntercept": 0}
    one = item(**usual | facts, RadiopharmaceuticalInformationSequence=[tracer])
    one.set_pixel_data(np.full((2, 2), 10000, "<i2"), "MONOCHROME2", 16)
    one.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    path.parent.mkdir(exist_ok=True)
    one.save_as(path, enforce_file_format=True)


class Study:
    """A constant concentration. Times are seconds after the injection."""

    def __init__(self, rng):
        self.rng, self.nuclide = rng, NUCLIDES[rng.choice(["C11", "F18", "F18", "Ga68", "Zr89"])]
        self.injection = datetime(2024, 3, 8) + timedelta(minutes=int(rng.choice([600, 1400, 1435])))
        self.scan_s = int(rng.choice([0, 1800, 3600])) + 3 * 86400 * (self.nuclide.name == "Zr89")
        every = petrecon.Frames.from_durations(rng.choice([60, 120, 300], 4), self.scan_s)
        self.frames = every[int(rng.integers(3)) :]  # the first frames may not have been exported

    def maybe(self, value, chance=0.5):
        return value if self.rng.random() < chance else None

    def text(self, seconds, form):
        return (self.injection + timedelta(seconds=float(seconds))).strftime(form)

    def values_and_factors(self, reference_s):
        left = self.nuclide.mean_decay(self.frames)
        factors = np.ones(len(left)) if reference_s is None else self.nuclide.remaining(reference_s) / left
        return TRUE_BQ_PER_ML * left * factors, factors

    def dicom(self, folder):
        rng, state = self.rng, self.rng.choice(["START", "START", "ADMIN", "NONE"])
        values, factors = self.values_and_factors({"START": self.scan_s, "ADMIN": 0, "NONE": None}[state])
        shift_s = 86400 * int(rng.choice([0, 0, -1, 400])) * (self.nuclide.name != "Zr89")
        dated = self.maybe(self.text(shift_s, "%Y%m%d%H%M%S") + rng.choice(["", "+0100"]))
        tracer = item(
            RadionuclideHalfLife=self.nuclide.half_life_s,
            RadiopharmaceuticalStartDateTime=dated,
            RadiopharmaceuticalStartTime=None if dated else self.text(0, "%H%M%S"),
        )
        series_s, within = self.scan_s + int(rng.choice([0, 0, -720, 2000])), rng.choice([0, 0.5])
        has_factors, has_reference, has_date = rng.random(3) < (0.5, 0.8, 0.8)
        for t, z in rng.permutation(list(np.ndindex(len(values), 2))):
            start_s, length_s = self.frames.start_s[t], self.frames.duration_s[t]
            write_slice(
                folder / f"{rng.integers(10**9)}.dcm",
                values[t],
                z,
                tracer,
                Manufacturer="SIEMENS" if within else "GE MEDICAL SYSTEMS",
                DecayCorrection=str(state),
                SeriesDate=self.text(series_s, "%Y%m%d"),
                SeriesTime=self.text(series_s, "%H%M%S"),
                AcquisitionDate=self.text(start_s, "%Y%m%d") if has_date else None,
                AcquisitionTime=self.text(start_s, "%H%M%S"),
                ActualFrameDuration=int(1000 * length_s),
                FrameReferenceTime=1000 * (start_s + within * length_s - self.scan_s) if has_reference else None,
                DecayFactor=f"{factors[t]:.7g}" if has_factors else None,
            )
        return folder

    def sidecar(self, path):
        zero_s = float(self.rng.choice([0, self.scan_s]))
        reference_s = self.rng.choice([0, self.scan_s, None])
        values, factors = self.values_and_factors(reference_s)
        content = {
            "Units": "Bq/mL",
            "TracerRadionuclide": self.nuclide.name,
            "InjectionStart": -zero_s,
            "FrameTimesStart": (self.frames.start_s - zero_s).tolist(),
            "FrameDuration": self.frames.duration_s.tolist(),
            "ImageDecayCorrected": reference_s is not None,
            "ImageDecayCorrectionTime": None if reference_s is None else self.maybe(reference_s - zero_s, 0.7),
            "DecayCorrectionFactor": self.maybe(factors.tolist()),
        }
        if not {"ImageDecayCorrectionTime", "DecayCorrectionFactor"} & {k for k, v in content.items() if v is not None}:
            content["ImageDecayCorrectionTime"] = None if reference_s in (None, 0, zero_s) else reference_s - zero_s
        path.with_suffix(".json").write_text(json.dumps({k: v for k, v in content.items() if v is not None}))
        return values, zero_s

    def nifti(self, folder):
        values, _ = self.sidecar(folder)
        nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2, 1), "f4") * values, np.eye(4)), f"{folder}.nii")
        return Path(f"{folder}.nii")

    def table(self, folder):
        values, zero_s = self.sidecar(folder)
        rows = np.column_stack([self.frames.start_s - zero_s, self.frames.duration_s, values])
        np.savetxt(f"{folder}.tsv", rows, delimiter="\t", header="frame_start\tframe_duration\ta", comments="")
        return Path(f"{folder}.tsv")


@pytest.mark.parametrize("form", ["dicom", "nifti", "table"])
@pytest.mark.slow
def test_one_answer_or_a_refusal(form, tmp_path):
    answered = 0
    for seed in range(150):
        study = Study(np.random.default_rng(seed))
        path = getattr(study, form)(tmp_path / str(seed))
        try:
            found = load_tacs(path) if form == "table" else load_image(path)
        except petrecon.InputError:
            continue
        values = found.values[0] if form == "table" else found.values[:, 0, 0, 0]
        values = values / (1 if found.decay_corrected else study.nuclide.mean_decay(found.frames))
        assert found.frames.start_s == pytest.approx(study.frames.start_s, abs=1), seed
        assert values == pytest.approx(TRUE_BQ_PER_ML, rel=0.011), seed
        answered += 1
    assert answered > 110


def timing(**changes):
    usual = {"start_s": 10.0 * np.arange(8), "duration_s": np.full(8, 10.0), "nuclide": NUCLIDES["F18"]}
    return Timing(**usual | {"zero": Instant.parse("2024-06-03 11:00")} | changes)


def test_an_injection_that_the_activity_contradicts_is_refused_until_it_is_given():
    rising, early = np.array([0, 0, 1, 5, 8, 9, 9, 9.0]), timing(injection=Instant.parse("10:54"))
    with pytest.raises(petrecon.InputError, match="--injection-time"):
        settle(early, None, rising)
    line = settle(early, "11:00:15", rising)
    assert line.origin_s == 15 and line.dose_factor == pytest.approx(2 ** (-375 / 6586.2))
    assert settle(early, None, np.square(np.arange(360, 440, 10.0))).origin_s == -360  # an infusion


def test_a_time_of_day_needs_its_zone_beside_gmt_and_its_date_for_a_long_half_life():
    in_gmt, slow = timing(zero=Instant.parse("2024-06-03 09:00Z")), timing(nuclide=NUCLIDES["Zr89"])
    assert settle(in_gmt, "10:59+02:00").origin_s == settle(in_gmt, "08:59Z").origin_s == -60
    assert settle(slow, "2024-05-31 11:00").origin_s == -3 * 86400
    for own, words in ((in_gmt, "zone"), (slow, "date")):
        with pytest.raises(petrecon.InputError, match=words):
            settle(own, "10:59")


def test_an_suv_is_refused_without_the_injection_and_right_with_it(cli):
    tracer = item(RadionuclideHalfLife=6586.2, RadionuclideTotalDose=350e6)
    when = {
        "SeriesDate": "20240603",
        "SeriesTime": "110000",
        "AcquisitionDate": "20240603",
        "AcquisitionTime": "110000",
    }
    for z in range(2):
        value = 5000 * 2 ** (-3600 / 6586.2)
        write_slice(
            Path(f"pet/{z}.dcm"),
            value,
            z,
            tracer,
            **when,
            DecayCorrection="START",
            ActualFrameDuration=60000,
            PatientWeight=70,
        )
    cli("fit", "pet", "--model", "suv", "-o", "suv", fails="--injection-time")
    cli("fit", "pet", "--model", "suv", "--injection-time", "10:00", "-o", "suv")
    assert petrecon.load("suv")["SUV"] == pytest.approx(1, rel=1e-3)
    cli("export", "pet", "-o", "again")
    assert "RadiopharmaceuticalStartTime" not in dcmread("again/00001.dcm").RadiopharmaceuticalInformationSequence[0]


def test_every_nuclide_of_dicom_is_known_by_its_code_alone(tmp_path):
    assert set(codes_by_name()) == set(NUCLIDES) and len(NUCLIDES) == 36
    for name, value, scheme in (("Mn52m", "126607", "DCM"), ("F18", "C-111A1", "SNM3"), ("Y86", "10738001", "SCT")):
        tracer = item(RadionuclideCodeSequence=[item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning="?")])
        write_slice(
            tmp_path / name / "a.dcm",
            1,
            0,
            tracer,
            AcquisitionTime="100000",
            ActualFrameDuration=1000,
            DecayCorrection="ADMIN",
            SliceThickness=1,
        )
        assert load_image(tmp_path / name).nuclide == NUCLIDES[name]


def test_real_world_mappings_go_by_unit_and_range(tmp_path):
    def mapping(code, first, last, **how):
        unit = [item(CodeValue=code, CodingSchemeDesignator="UCUM", CodeMeaning=code)]
        one = item(MeasurementUnitsCodeSequence=unit, **how)
        one.add_new("RealWorldValueFirstValueMapped", "SS", first)
        one.add_new("RealWorldValueLastValueMapped", "SS", last)
        return one

    mappings = [mapping("{counts}", 0, 30000, RealWorldValueSlope=1), mapping("Bq/ml", 0, 9998, RealWorldValueSlope=9)]
    mappings.append(mapping("Bq/ml", 9999, 10000, RealWorldValueLUTData=[1.0, 7.5]))
    facts = {"AcquisitionTime": "100000", "ActualFrameDuration": 1000, "DecayCorrection": "ADMIN", "SliceThickness": 1}
    write_slice(tmp_path / "a.dcm", 1, 0, item(), **facts, Units=None, RealWorldValueMappingSequence=mappings)
    assert (load_image(tmp_path).unit, load_image(tmp_path).values.max()) == ("Bq/mL", 7.5)


@pytest.mark.parametrize(
    ("start", "end", "unit"),
    [
        ("FrameTimesStart", "FrameTimesEnd", 1),
        ("frame_start(min)", "frame_end(min)", 60),
        ("Start Time_min", "stop", 60),
    ],
)
def test_every_reader_takes_every_spelling_of_time(start, end, unit, tmp_path):
    poses = "\t".join(petrecon.geometry.poses.PARAMETER_NAMES)
    (path := tmp_path / "a.tsv").write_text(f"{start}\t{end}\t{poses}\n0\t2{'	0' * 6}\n2\t5{'	0' * 6}\n")
    for starts in (
        load_frames(path).start_s,
        load_tacs(path).frames.start_s,
        petrecon.corrections.load_motion(path).start_s,
    ):
        assert starts.tolist() == [0, 2 * unit]


def test_petpals_deviations_are_no_regions(tmp_path):
    (tmp_path / "a.tsv").write_text("frame_start(min)\tframe_end(min)\tPutamen\tPutamen_unc\n0\t1\t5\t1\n1\t2\t6\t1\n")
    assert load_tacs(tmp_path / "a.tsv").names == ("Putamen",)


def test_a_table_of_names_is_checked_against_its_labels(tmp_path):
    petrecon.save(petrecon.data.Volume(np.array([[[2, 8, 1028]]]), np.eye(4)), tmp_path / "a.nii")
    rows = list(enumerate([(0, "none"), (2, "white"), (8, "cerebellum"), (1028, "frontal")]))
    (tmp_path / "dseg.tsv").write_text(
        "index\tname\tmapping\n" + "".join(f"{i}\t{name}\t{n}\n" for i, (n, name) in rows)
    )
    assert load_labels(tmp_path / "a.nii").names[8] == "cerebellum"
    (tmp_path / "dseg.tsv").write_text("index\tname\n" + "".join(f"{i}\t{name}\n" for i, (_, name) in rows))
    with pytest.raises(petrecon.InputError, match="does not fit the labels"):
        load_labels(tmp_path / "a.nii")
