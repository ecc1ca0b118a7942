"""Monte Carlo events in scanners of flat panels. Nothing here uses petrecon's geometry or projector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petrecon.geometry import CrystalTable
from petrecon.io import Coincidences

LIGHT_MM_PER_PS = 0.299792458


@dataclass(frozen=True)
class Panels:
    """Crystals are numbered round the ring, then by ring, then by layer.

    A photon stops amid one layer, drawn evenly.
    """

    n_panels: int
    distance_mm: float
    n_across: int
    n_rings: int
    pitch_mm: float
    n_layers: int = 1
    depth_mm: float = 6.0
    tof_fwhm_ps: float | None = None

    @property
    def shape(self):
        return self.n_layers, self.n_rings, self.n_panels, self.n_across

    @cached_property
    def normals(self):
        angles = 2 * np.pi * np.arange(self.n_panels) / self.n_panels
        return np.stack([np.sin(angles), -np.cos(angles), 0 * angles], axis=1)

    @cached_property
    def sideways(self):
        return np.cross([0, 0, 1], self.normals)

    @cached_property
    def table(self):
        layer, ring, panel, place = np.indices(self.shape).reshape(4, -1, 1)
        positions = self.normals[panel[:, 0]] * (self.distance_mm + (layer + 0.5) * self.depth_mm)
        positions += self.sideways[panel[:, 0]] * (place - (self.n_across - 1) / 2) * self.pitch_mm
        positions += np.array([0, 0, self.pitch_mm]) * (ring - (self.n_rings - 1) / 2)
        return CrystalTable(
            positions_mm=positions,
            directions=self.normals[panel[:, 0]],
            size_mm=self.pitch_mm,
            tof_fwhm_ps=self.tof_fwhm_ps,
        )

    @property
    def toml(self):
        return (
            f"[blocks]\npanels = {self.n_panels}\ndistance_mm = {self.distance_mm}\nlayers = {self.n_layers}\n"
            f"crystals = [{self.n_across}, {self.n_rings}]\ncrystal_pitch_mm = [{self.pitch_mm}, {self.pitch_mm}]\n"
            f"layer_depth_mm = {self.depth_mm}\n" + f"tof_fwhm_ps = {self.tof_fwhm_ps}\n" * bool(self.tof_fwhm_ps)
        )

    def _hits(self, points, ways, rng):
        """The crystal that each photon meets, or -1, and how far it flew."""
        layer = rng.integers(self.n_layers, size=len(points))
        towards = ways @ self.normals.T
        gaps_mm = (self.distance_mm + (layer[:, None] + 0.5) * self.depth_mm) - points @ self.normals.T
        flights = np.where(towards > 1e-9, gaps_mm / np.maximum(towards, 1e-9), 1e9)
        panel, flight_mm = flights.argmin(axis=1), flights.min(axis=1)
        ends = points + flight_mm[:, None] * ways
        place = np.floor((ends * self.sideways[panel]).sum(axis=1) / self.pitch_mm + self.n_across / 2).astype(int)
        ring = np.floor(ends[:, 2] / self.pitch_mm + self.n_rings / 2).astype(int)
        is_in = (place >= 0) & (place < self.n_across) & (ring >= 0) & (ring < self.n_rings)
        return np.where(is_in, np.ravel_multi_index((layer, ring, panel, place), self.shape, "clip"), -1), flight_mm

    def events(self, points, rng, duration_s=60.0, mu_cylinder_mm=0.0):
        """From annihilations at `points`, (n, 3), within a long cylinder of water of the given radius."""
        ways = rng.normal(size=points.shape)
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        (first, first_mm), (second, second_mm) = self._hits(points, ways, rng), self._hits(points, -ways, rng)
        flat = np.hypot(ways[:, 0], ways[:, 1])
        off_axis_mm = (points[:, 0] * ways[:, 1] - points[:, 1] * ways[:, 0]) / flat
        water_mm = 2 * np.sqrt(np.maximum(mu_cylinder_mm**2 - off_axis_mm**2, 0)) / flat
        kept = (first >= 0) & (second >= 0) & (rng.random(len(points)) < np.exp(-0.0096 * water_mm))
        tof_ps = (first_mm - second_mm)[kept] / LIGHT_MM_PER_PS + rng.normal(
            0, (self.tof_fwhm_ps or 0) / 2.355, kept.sum()
        )
        return Coincidences(
            time_s=np.sort(rng.uniform(0, duration_s, kept.sum())),
            first=first[kept],
            second=second[kept],
            tof_ps=tof_ps if self.tof_fwhm_ps else None,
        )


def in_cylinder(n, radius_mm, length_mm, rng):
    radius, angle = radius_mm * np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), length_mm * (rng.random(n) - 0.5)], axis=1)


def joined(parts):
    """In order of time."""
    names = [name for name, values in vars(parts[0]).items() if values is not None]
    whole = Coincidences(**{name: np.concatenate([getattr(each, name) for each in parts]) for name in names})
    return whole[np.argsort(whole.time_s, kind="stable")]
