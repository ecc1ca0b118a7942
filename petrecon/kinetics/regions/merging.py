"""Joining regions: labels before their curves are taken, or a table's curves by their volumes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from petrecon.data import Tacs, Volume
from petrecon.errors import InputError, unknown

Groups = Mapping[str, Sequence[str | int]]

_ALIKE = 0.15  # even volumes of 2 to 1 then move the mean by only 2.5 %


def label_numbers(labels: Volume, parts: Sequence[str | int]) -> list[int]:
    """The labels that these names or numbers stand for."""
    numbers = []
    for part in map(str, parts):
        named = [label for label, name in labels.names.items() if name.lower() == part.lower()]
        if not named and not (part.isdecimal() and 0 < int(part) < 2**31):
            raise unknown("region", part, labels.names.values())
        numbers += named or [int(part)]
    return numbers


def merged_labels(labels: Volume, groups: Groups) -> Volume:
    """Labels that share a name are one region, so each group's get its name."""
    names, present = dict[int, str](), np.unique(labels.values) if groups else ()
    for name, parts in groups.items():
        numbers = label_numbers(labels, parts)
        if missing := [part for part in parts if not np.isin(label_numbers(labels, [part]), present).any()]:
            raise InputError(f"the labels have no {missing[0]}, which is to go into {name}; correct the list")
        if twice := set(numbers) & set(names):
            raise InputError(f"label {min(twice)} is in two merged regions; merge the table of curves for that")
        names |= dict.fromkeys(numbers, name)
    return replace(labels, names=labels.names | names)


def rows_of(curves: Tacs, parts: Sequence[str | int]) -> list[int]:
    """The curves that these names or label numbers stand for."""
    rows, asked = [], {int(part) for part in parts if str(part).isdecimal()}
    for part in map(str, parts):
        is_number = part.isdecimal() and part not in curves.names
        holders = [name for name in curves.names if is_number and int(part) in curves.labels.get(name, ())]
        if holders and not set(curves.labels[holders[0]]) <= asked:
            raise InputError(
                f"label {part} is only a part of the curve {holders[0]}; give its name, or take new curves"
            )
        is_unnamed = is_number and f"label-{part}" in curves.names
        rows.append(curves.index(holders[0] if holders else f"label-{part}" if is_unnamed else part))
    return list(dict.fromkeys(rows))


def merged_curves(curves: Tacs, groups: Groups, *, keeps_parts: bool = False) -> Tacs:
    """Each group's mean by volume, in place of its parts. Groups may overlap. "NAME@3.2" gives a part's volume.

    Without volumes, parts count equally if their curves are so alike that it does not matter, as left and right are.
    """
    sized = [re.fullmatch(r"(.+)@(\d+\.?\d*)", str(part)) for parts in groups.values() for part in parts]
    given = {curves.names[row]: float(each[2]) for each in sized if each for row in rows_of(curves, [each[1]])}
    groups = {name: [re.sub(r"@[\d.]+$", "", str(part)) for part in parts] for name, parts in groups.items()}
    rows, volumes, labels = {name: rows_of(curves, parts) for name, parts in groups.items()}, {}, {}
    gone = set() if keeps_parts else {row for each in rows.values() for row in each}
    kept = [row for row, name in enumerate(curves.names) if row not in gone and name not in groups]
    matrix = np.eye(len(curves.names))[kept]
    for name, own in rows.items():
        parts = [curves.names[row] for row in own]
        sizes = np.array([given.get(part, curves.volumes_ml.get(part, np.nan)) for part in parts])
        if (sizes > 0).all():
            volumes[name] = float(sizes.sum())
        elif np.ptp(areas := curves.values[own] @ curves.frames.duration_s) > _ALIKE * np.abs(areas).mean():
            raise InputError(
                f"does not state the volumes of the parts of {name}; give them, or equal weights, as in "
                f"--merge {name}={parts[0]}@1,{parts[1]}@1"
            )
        shares = sizes / sizes.sum() if name in volumes else np.full(len(own), 1 / len(own))
        matrix = np.vstack([matrix, np.bincount(own, shares, len(curves.names))])
        labels[name] = tuple(label for part in parts for label in curves.labels.get(part, ()))
    return replace(
        curves,
        names=(*(curves.names[row] for row in kept), *groups),
        values=np.array([shares[shares > 0] @ curves.values[shares > 0] for shares in matrix]),
        covariance=None if curves.covariance is None else matrix @ curves.covariance @ matrix.T,
        volumes_ml=curves.volumes_ml | volumes,
        labels=curves.labels | labels,
    )
