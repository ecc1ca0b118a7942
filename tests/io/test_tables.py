import numpy as np
import pytest

from petrecon import Frames, InputError, save
from petrecon.data import Tacs
from petrecon.files.text import decode
from petrecon.io import load_blood, load_frames, load_tacs

CLEAN = "start [s]\tend [s]\tgrey [kBq/mL]\twhite [kBq/mL]\n0\t30\t1.5\t0.25\n30\t90\t1234.5\t-2\n90\t150\t7\tn/a\n"
SPELLINGS = {
    "commas": CLEAN.replace("\t", ", "),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace("\t", "   ").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split("\t")) for line in CLEAN.replace(".", ",").splitlines()
    ),
    "thousands": CLEAN.replace("1234.5", "1,234.5"),
    "European thousands": CLEAN.replace(".", ",").replace("1234", "1.234"),
    "capitals": CLEAN.replace("start", "START").replace("end", "End").replace("n/a", "NaN"),
    "title, blanks and notes": "Study 12, exported 2024-01-05\n\n"
    + CLEAN.replace("\n", "\t\t\n\n")
    + "# checked\nend of export\n",
    "a row of units": CLEAN.replace(CLEAN.split("\n")[0], "start\tend\tgrey\twhite\n[s]\t[s]\t[kBq/mL]\t[kBq/mL]"),
    "a row of bare units": CLEAN.replace(CLEAN.split("\n")[0], "start\tend\tgrey\twhite\ns\ts\tkBq/mL\tkBq/mL"),
    "minutes": CLEAN.replace("[s]", "(min)").replace("30", "0.5").replace("90", "1.5").replace("150", "2.5"),
    "an empty first column": "\t" + CLEAN.replace("\n", "\n\t"),
    "Excel's hint": "sep=;\n" + CLEAN.replace("\t", ";"),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_ordinary_spellings_read_as_the_clean_file(tmp_path, name, encoding, newline):
    (tmp_path / "t.txt").write_bytes(SPELLINGS[name].replace("\n", newline).encode(encoding))
    curves = load_tacs(tmp_path / "t.txt")
    assert (curves.names, curves.unit, curves.frames) == (("grey", "white"), "kBq/mL", Frames.parse("30,2x60"))
    assert np.array_equal(curves.values, [[1.5, 1234.5, 7], [0.25, -2, np.nan]], equal_nan=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time;plasma\n1;1,234\n2;5,678\n", "decimals or thousands"),
        ("time,plasma\n1,2\n2,3x\n3,4\n", "line 3"),
        ("time,plasma\n1,2,5\n2,3,5\n", "header"),
        ("time,value\n1,2\n", "plasma="),
        ("time,plasma\n#VALUE!,0\n1,2\n2,3\n", "line 2"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, text, cause):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(InputError, match=f"b.csv: .*{cause}"):
        load_blood(tmp_path / "b.csv")


def test_sif_and_fdef(tmp_path):
    (tmp_path / "a.sif").write_text("4/12/2002 18:11:32 2 4 1 B04946 C-11\n0 15 5000000000 10\n20 30 0 0\n")
    (tmp_path / "a.fdef").write_text("1 15\n0 5\n1 10\n")
    assert load_frames(tmp_path / "a.sif") == load_frames(tmp_path / "a.fdef") == Frames([0, 20], [15, 10])


def test_awkward_names_stay_text(tmp_path):
    names = ("=1+1", 'a "b", c', "Putamen (left)", "ünï; code", "17")
    save(Tacs(Frames.parse("2x5"), names, np.arange(10.0).reshape(5, 2), "Bq/mL"), tmp_path / "t.tsv")
    assert (
        "\t=" not in (tmp_path / "t.tsv").read_text(encoding="utf-8") and load_tacs(tmp_path / "t.tsv").names == names
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_names_with_accents_decode_in_any_usual_encoding(encoding):
    rng = np.random.default_rng(0)
    names = ["Größe", "Région", "plasma [µCi/mL]", "kBq/cm³", "Cervelet – gauche", "time", "frame_start", "37 °C"]
    for _ in range(100):
        rows = [rng.choice(names, 3), *np.round(rng.gamma(1, 50, (rng.integers(1, 30), 3)), 2).astype(str)]
        text = "".join(";".join(row) + "\n" for row in rows)
        assert decode(text.encode(encoding)) == text
