"""A phantom as named arrays, which a scan file can hold."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from petrecon.data import Blood, Nuclide, Volume
from petrecon.errors import InputError
from petrecon.geometry import Frames
from petrecon.simulation.phantom import Phantom, Region
from petrecon.simulation.shapes import Shape


def phantom_as_arrays(phantom: Phantom) -> dict[str, np.ndarray]:
    """Its images and blood, and a "description" of the rest in JSON."""
    arrays = {f"blood-{name}": np.array(samples) for name, samples in phantom.blood.curves.items()}

    def stored(name: str, volume: Volume | None) -> list | None:
        if volume is None:
            return None
        arrays[name] = volume.values
        return volume.affine.tolist()

    regions = [
        vars(each) | {"fractions": stored(f"region-{i}", each.fractions), "shapes": list(map(asdict, each.shapes))}
        for i, each in enumerate(phantom.regions)
    ]
    description = vars(phantom) | {
        "name": "stored",
        "regions": regions,
        "nuclide": asdict(phantom.nuclide),
        "frames": [phantom.frames.start_s, phantom.frames.duration_s],
        "blood": phantom.blood.unit,
        "label_map": stored("labels", phantom.label_map),
    }
    text = json.dumps(description, default=lambda value: value.tolist())
    return arrays | {"description": np.frombuffer(text.encode(), np.uint8)}


def phantom_from_arrays(arrays: dict[str, np.ndarray]) -> Phantom:
    def volume(name: str, affine: list | None) -> Volume | None:
        return None if affine is None else Volume(arrays[name], np.array(affine, float))

    def frozen(table: dict[str, Any]) -> Any:
        return {key: tuple(value) if isinstance(value, list) else value for key, value in table.items()}

    try:
        own = json.loads(arrays["description"].tobytes())
        regions = tuple(
            Region(
                **frozen(each)
                | {"fractions": volume(f"region-{i}", each["fractions"])}
                | {"shapes": tuple(Shape(**frozen(shape)) for shape in each["shapes"])}
            )
            for i, each in enumerate(own["regions"])
        )
        blood: dict[str, Any] = {name[6:]: tuple(arrays[name]) for name in arrays if name.startswith("blood-")}
        objects = {"regions": regions, "nuclide": Nuclide(**own["nuclide"]), "frames": Frames(*own["frames"])}
        objects |= {"blood": Blood(unit=own["blood"], **blood), "label_map": volume("labels", own["label_map"])}
        return Phantom(**frozen(own) | objects)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError("its record of the phantom is damaged; simulate it again") from None
