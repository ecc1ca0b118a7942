"""What a reconstruction learned from its scan, as a value that another run accepts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Motion
from petrecon.errors import InputError
from petrecon.geometry.poses import PARAMETER_NAMES
from petrecon.reconstruction.pilot.time_basis import TimeBasis


@dataclass(frozen=True)
class Strength:
    """The `factor` on a prior's weights, and what it was chosen `by`.

    The `trials` are the strengths whose `held_out_divergence` was measured. `guide` says whether a learned guide is
    `used`, and gives the `reason`.
    """

    factor: float
    by: str
    trials: list[float] | None = None
    held_out_divergence: list[float] | None = None
    guide: dict[str, Any] | None = None

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class Choices:
    """The time basis, the factor on the prior's weights, the poses, each frame's pool, and any guide's verdict.

    What is None is learned anew. Held fixed, they make the method treat another noise draw of the same scan in the same
    way, and save their search. With a `bootstrap_seed`, the counts are resampled first.

    Examples
    --------
    >>> import petrecon
    >>> from petrecon.reconstruction import Choices
    >>> scans = [petrecon.simulate("brain-fdg", "prt-1-2d", voxel_size_mm=6, seed=seed) for seed in (1, 2)]
    >>> choices = Choices.of(petrecon.reconstruct(scans[0]))
    >>> second = petrecon.reconstruct(scans[1], choices=choices)
    >>> Choices.of(second).strength_factor == choices.strength_factor
    True
    """

    time_basis: TimeBasis | None = None
    strength_factor: float | None = None
    motion: Motion | None = None
    pools: tuple[int, ...] | None = None
    uses_guide: bool = True
    bootstrap_seed: int | None = None

    @classmethod
    def of(cls, result: DynamicImage | Mapping[str, Any]) -> "Choices":
        """The choices that a result records: an image, just made or loaded, or the content of its sidecar."""
        record = (result.metadata if isinstance(result, DynamicImage) else result).get("petrecon", {})
        if isinstance(record.get("settings"), dict):  # direct Patlak's maps hold the record among their settings
            record = record["settings"].get("reconstruction", record)
        if "settings" not in record:
            raise InputError("does not record a reconstruction; give an image that petrecon made, with its sidecar")
        try:
            factor = record.get("weights", {}).get("factor")
            basis = basis_from_record(record["time_basis"]) if "time_basis" in record else None
            if factor is not None and not 1e-3 <= factor <= 1e3:
                raise ValueError
            poses = record.get("motion", {}).get("poses")
            motion = Motion(np.transpose([poses[name] for name in PARAMETER_NAMES]), poses["time"]) if poses else None
            pools = tuple(map(int, record["pools"])) if "pools" in record else None
            if pools is not None and (pools[0] != 0 or not np.isin(np.diff(pools), (0, 1)).all()):
                raise ValueError
            return cls(basis, factor, motion, pools, bool(record.get("weights", {}).get("guide", {}).get("used", True)))
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise InputError("has a damaged record of its reconstruction; restore the sidecar") from None


def basis_record(basis: TimeBasis) -> dict[str, Any]:
    """The components that are solved for are kept. Any basis of the others serves as well."""
    return {
        "rank": basis.rank,
        "amplitudes": basis.amplitudes.tolist(),
        "components": np.round(basis.vectors[:, : basis.n_solved].T, 7).tolist(),
    }


def basis_from_record(record: dict[str, Any]) -> TimeBasis:
    signal, amplitudes = np.array(record["components"], float).T, np.array(record["amplitudes"], float)
    if not (np.isfinite(amplitudes).all() and np.allclose(signal.T @ signal, np.eye(signal.shape[1]), atol=1e-3)):
        raise ValueError
    if not 1 <= record["rank"] <= signal.shape[1]:
        raise ValueError
    vectors, triangle = np.linalg.qr(signal, mode="complete")
    vectors[:, : signal.shape[1]] *= np.sign(np.diag(triangle))
    return TimeBasis(vectors[:, : len(amplitudes)], amplitudes, record["rank"])
