"""An image never gets another patient's identity, what is shared names nobody, and our cluster admits only its run."""

import json
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

import petrecon
from petrecon.files.identifiers import without_identifiers, without_paths
from petrecon.reconstruction.runtime import cluster

FACTS = ["Manufacturer=A", "ManufacturersModelName=B", "ModeOfAdministration=bolus", "TimeZero=09:30:00"]
BIDS = ["--bids", "set", "--subject", "01", "--dose", 185, *(word for each in FACTS for word in ("--fact", each))]


def patients_series(image, folder, name):
    petrecon.io.write_dicom(image, folder, force=True)
    for path in Path(folder).iterdir():
        one = pydicom.dcmread(path)
        one.PatientName, one.PatientID = name, "4711"
        one.save_as(path)


def leaks(*places):
    files = [each for place in map(Path, places) for each in ([place] if place.is_file() else place.rglob("*"))]
    texts = {path: path.read_text() for path in files if path.suffix in (".json", ".tsv", ".html")}
    assert texts
    words = {path: "\n".join(line for line in text.split("\n") if len(line) < 3000) for path, text in texts.items()}
    return [
        (path, secret)
        for path, text in words.items()
        for secret in ("DOE_", "Jane", "MRN", str(Path.cwd()))
        if secret in text
    ]


def test_maps_join_the_series_that_they_came_from_and_no_other(brain, cli):
    patients_series(brain.truth.image, "pet", "ALPHA^Ann")
    cli("fit", "pet", "--model", "suv", "--dose", 1, "--weight", 1, "-o", "maps")
    cli("export", "maps", "-o", "first")
    assert pydicom.dcmread("first/SUV/00001.dcm").PatientName == "ALPHA^Ann"
    shutil.rmtree("pet")
    patients_series(brain.truth.image, "pet", "BRAVO^Bob")
    cli("export", "maps", "-o", "second", fails="--like")
    record = json.loads(Path("maps/parameters.json").read_text())
    del record["petrecon"]["settings"]["dicom_source"], record["petrecon"]["settings"]["inputs"]  # as 066bcbe wrote it
    Path("maps/parameters.json").write_text(json.dumps(record))
    cli("export", "maps", "-o", "second", fails="does not record whose")


def test_another_programs_series_is_never_replaced(brain, cli):
    petrecon.save(brain.truth.image, "image.nii")
    cli("export", "image.nii", "-o", "theirs")
    one = pydicom.dcmread("theirs/00016.dcm")
    one.Manufacturer = "SIEMENS"
    one.save_as("theirs/00016.dcm")
    cli("export", "image.nii", "-o", "theirs", "--force", fails="did not write")


def test_no_name_of_a_file_reaches_a_dataset_or_a_report(brain, cli):
    petrecon.save(brain, "DOE_Jane MRN4711/DOE_19500131.h5")
    petrecon.save(brain.truth.blood, "DOE_Jane MRN4711/Jane.tsv")
    cli("reconstruct", "DOE_Jane MRN4711/DOE_19500131.h5", "--method", "fbp", "-o", "DOE_19500131.nii", *BIDS)
    fit = ["--model", "patlak", "--input", "DOE_Jane MRN4711/Jane.tsv", "--t-star", 9]
    cli("fit", "DOE_19500131.nii", *fit, "-o", "maps", "--bids", "set", "--subject", "01")
    cli("report", "DOE_19500131.nii", "maps", "DOE_Jane MRN4711/DOE_19500131.h5", "-o", "report.html")
    assert leaks("set", "report.html", "maps/report.html") == []
    cli("reconstruct", "--config", "DOE_19500131.json", "-o", "again.nii")
    assert np.array_equal(petrecon.load("again.nii").values, petrecon.load("DOE_19500131.nii").values)


def test_a_sidecars_identifiers_are_not_passed_on(brain, cli):
    petrecon.save(brain.truth.image, "image.nii")
    theirs = {"PatientName": "DOE_Jane", "PatientID": "MRN1", "global": {"const": {"PatientBirthDate": "Jane"}}}
    content = json.loads(Path("image.json").read_text()) | theirs | {"SeriesDescription": "Jane"}
    Path("image.json").write_text(json.dumps(content))
    facts = dict(each.split("=") for each in FACTS) | {"TracerName": "FDG", "InjectedRadioactivity": 1}
    image = petrecon.load("image.nii")
    petrecon.io.write_bids(image, "set", "01", facts=facts | {"InjectedRadioactivityUnits": "MBq"})
    assert leaks("set") == [] and "MRN" not in str(image.metadata) and image.metadata["global"] == {"const": {}}


def test_words_and_units_are_not_taken_for_names():
    text = "the data read 3.5 kBq/mL, or 2 mL/cm3/min (--psf), in scan 2/3"
    assert without_paths(text, ["data/scan.h5"]) == text
    assert without_paths("from the folder: a/DOE^J.ptd, /x/y", []) == "from the folder: [file], [file]"
    assert without_paths("DOE JANE/ct: it is far off", ["DOE JANE/ct"]) == "[file]: it is far off"
    assert set(without_identifiers({"PatientWeight": 1, "TracerName": 1, "patient_id": 1})) == {
        "PatientWeight",
        "TracerName",
    }


@pytest.mark.slow
def test_workers_admit_only_their_own_run_and_a_sites_keys_come_from_dasks_configuration():
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    with cluster.connected(None, 1) as client:
        address, keys = client.scheduler.address, client.security
        assert address.startswith("tls://127.0.0.1") and all(each.startswith("tls://") for each in client.nthreads())
        with pytest.raises(OSError):
            distributed.Client(address, security=distributed.Security.temporary(), timeout=1)
        tls = {"ca-file": keys.tls_ca_file, "client.key": keys.tls_client_key, "client.cert": keys.tls_client_cert}
        with (
            dask.config.set({f"distributed.comm.tls.{name}": value for name, value in tls.items()}),
            cluster.connected(address.removeprefix("tls://"), None) as second,
        ):
            assert second.submit(abs, -1).result() == 1
