"""Kinetic results on disk: a table or NIfTI maps, with a record of every setting."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from petrecon.errors import InputError, about, naming
from petrecon.files.names import PathLike
from petrecon.files.nifti import read_nifti, write_nifti
from petrecon.geometry import Frames
from petrecon.io import sidecar
from petrecon.io.outputs import is_part
from petrecon.io.tables.writing import write_table
from petrecon.kinetics.result import CurveFit, Fit


def write_fit(folder: Path, result: Fit, name: Callable[[str], str] = str) -> None:
    """parameters.json, with parameters.tsv and curves.tsv for regions, or with maps and flags for an image."""
    record = {
        "settings": result.settings,
        "units": {each: result.unit(each) for each in result.parameters},
        "axes": result.axes,
    }
    record |= {"frame_start_s": result.frames.start_s, "frame_duration_s": result.frames.duration_s}
    if result.affine is None:
        write_table(folder / f"{name('parameters')}.tsv", result.table())
        rows = [
            (region, *row)
            for region, each in result.regions.items()
            for row in zip(result.frames.start_s, result.frames.end_s, result.weights, each.x, each.y, each.fitted)
        ]
        write_table(
            folder / f"{name('curves')}.tsv",
            dict(zip(("region", "frame_start", "frame_end", "weight", "x", "y", "fitted"), zip(*rows))),
        )
        record["parameters"] = result.parameters
        record["regions"] = {region: vars(each) for region, each in result.regions.items()}
    else:
        record["errors"] = list(result.errors)
        for parameter, values in (result.parameters | result.errors | {"flags": result.voxel_flags}).items():
            write_nifti(folder / f"{name(parameter)}.nii.gz", np.asarray(values), result.affine)
            sidecar.write_json(
                folder / f"{name(parameter)}.json",
                {"Units": result.unit(parameter), "ModelName": result.model, "petrecon": {"settings": result.settings}},
            )
    sidecar.write_json(folder / f"{name('parameters')}.json", {"ModelName": result.model, "petrecon": record})


def read_fit(folder: PathLike) -> Fit:
    """What `write_fit` wrote under its plain names."""
    path = Path(folder, "parameters.json")
    with about(path):
        content = sidecar.read_json(path)
        try:
            record = content["petrecon"]
            settings, frames = record["settings"], Frames(record["frame_start_s"], record["frame_duration_s"])
            common = (settings, frames, np.array(settings["weights"], float), tuple(record["axes"]))
            if "regions" in record:
                regions = {region: _curve_fit(**each) for region, each in record["regions"].items()}
                return Fit(
                    content["ModelName"],
                    {key: np.array(each, float) for key, each in record["parameters"].items()},
                    *common,
                    regions,
                )
            for each in (*record["units"], "flags", *record.get("errors", ())):
                if (own := path.with_name(f"{each}.nii.gz")).is_file() and not is_part(own, record):
                    raise naming(own, "is not the map that this fit wrote; fit again, or give that image by itself")
            maps = {each: read_nifti(path.with_name(f"{each}.nii.gz")) for each in (*record["units"], "flags")}
            flags, affine, _ = maps.pop("flags")
            return Fit(
                content["ModelName"],
                {key: each[0][0] for key, each in maps.items()},
                *common,
                {},
                affine,
                flags[0].astype(np.uint8),
                {each: read_nifti(path.with_name(f"{each}.nii.gz"))[0][0] for each in record.get("errors", ())},
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError("is not the record of a petrecon fit; give the folder that petrecon fit wrote") from None


def _curve_fit(
    x: list, y: list, fitted: list, standard_errors: dict, wrss: float | None, aic: float | None, flags: list[str]
) -> CurveFit:
    errors = {name: np.nan if value is None else value for name, value in standard_errors.items()}
    curves, scores = np.array([x, y, fitted], float), np.array([wrss, aic], float).tolist()
    return CurveFit(curves[0], curves[1], curves[2], errors, scores[0], scores[1], tuple(flags))
