"""What goes with a table of curves: its regions' volumes and labels, and the covariance of their noise."""

import zipfile
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Tacs
from petrecon.errors import InputError, about, warn
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike, stem_of
from petrecon.files.tables import plain, read_table
from petrecon.io.inheritance import entities_of

COVARIANCE_VERSION = 1


def covariance_path(table: PathLike) -> Path:
    return Path(table).with_name(f"{stem_of(table)}_covariance.npz")


def write_companions(table: Path, curves: Tacs) -> dict[str, Any]:
    """Write any covariance, with the values that it belongs to. Returns the entries for the sidecar."""
    if curves.covariance is not None:
        arrays: dict[str, Any] = {
            "values": curves.values,
            "covariance": curves.covariance,
            "names": np.array(curves.names),
        }
        np.savez_compressed(covariance_path(table), format_version=COVARIANCE_VERSION, **arrays)
    return {
        "notes": list(curves.notes),
        "volumes_ml": {name: curves.volumes_ml[name] for name in curves.names if name in curves.volumes_ml},
        "labels": {name: curves.labels[name] for name in curves.names if name in curves.labels},
        "injection_unknown": not curves.is_timed,
        "has_covariance": curves.covariance is not None,
    }


def _covariance(path: Path, curves: Tacs) -> np.ndarray | None:
    """For the table's regions, which may be fewer than those it was written with."""
    with about(path):
        try:
            with np.load(note_input(path), allow_pickle=False) as stored:
                if sum(each.file_size for each in stored.zip.infolist()) > 2**24 + 100 * path.stat().st_size:
                    raise ValueError
                version, names, values = stored["format_version"].item(), stored["names"].tolist(), stored["values"]
                covariance = stored["covariance"].astype(float).reshape(values.shape[1], len(names), len(names))
                is_sound = np.isfinite(covariance).all() and np.einsum("trr->tr", covariance).min() > 0
        except (ValueError, KeyError, TypeError, IndexError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            version, is_sound = COVARIANCE_VERSION, False
        if version != COVARIANCE_VERSION or not is_sound:
            raise InputError("is damaged, or of a later release; take the curves again, or delete it")
    rows = [names.index(name) for name in curves.names if name in names]
    if values[rows].shape != curves.values.shape or not np.allclose(values[rows], curves.values, rtol=1e-5):
        warn(f"the table has changed since {path.name} was written, so that covariance is not used")
        return None
    return covariance[:, rows][:, :, rows]


def _morph_volumes_ml(table: Path, names: tuple[str, ...]) -> dict[str, float]:
    """From PETPrep's table of the same segmentation, beside the curves or in the subject's anat folders."""
    own = entities_of(table)[0]
    subject = next((each for each in table.absolute().parents[:3] if each.name == f"sub-{own.get('sub')}"), None)
    beside = sorted(table.parent.glob("*_morph.tsv"))
    for path in beside + sorted(subject.glob("**/anat/*_morph.tsv") if subject else ()) if "seg" in own else ():
        its = {key: value for key, value in entities_of(path)[0].items() if key != "desc"}
        if its.get("seg") == own["seg"] and all(own.get(key, value) == value for key, value in its.items()):
            with suppress(InputError, ValueError):
                found = read_table(path)
                header = [plain(name) for name in found.header or ()]
                by_name = dict(
                    zip(map(plain, found.text(header.index("name"))), found.numbers(header.index("volumemm3")))
                )
                return {name: by_name[plain(name)] / 1000 for name in names if plain(name) in by_name}
    return {}


def with_companions(curves: Tacs, table: PathLike, record: dict[str, Any], factor: float) -> Tacs:
    """`record` is the sidecar's entry that `write_companions` gave. The curves were multiplied by `factor`."""
    try:
        volumes = {name: float(ml) for name, ml in record.get("volumes_ml", {}).items()}
        labels = {name: tuple(map(int, own)) for name, own in record.get("labels", {}).items()}
        notes = tuple(dict.fromkeys([*map(str, record.get("notes", ())), *curves.notes]))
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise InputError("its sidecar's volumes, labels or notes are damaged; restore the sidecar") from None
    path, covariance = covariance_path(table), None
    if record.get("has_covariance") and path.is_file():
        covariance = _covariance(path, replace(curves, values=curves.values / factor))
        covariance = None if covariance is None else covariance * factor**2
    elif record.get("has_covariance"):
        warn(f"{path.name} is not beside the table, so the errors come from the scatter of the curves")
    volumes = curves.volumes_ml or volumes or _morph_volumes_ml(Path(table), curves.names)
    return replace(curves, notes=notes, covariance=covariance, volumes_ml=volumes, labels=labels)
