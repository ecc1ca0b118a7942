"""Simulated studies with the numbers that a user would take from them. Even seeds were tuned on; odd ones are reported.

A study is a scan's mean counts. `drawn` makes one noise draw of it, at a multiple of its usual counts.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from heads import head
from scenes import STATIC, USUAL, ball, expected, scanner

import petrecon
from petrecon.data import nuclide
from petrecon.kinetics import feng_blood
from petrecon.simulation import load_phantom
from petrecon.simulation.phantom import Region
from petrecon.simulation.shapes import Shape

LEVELS = (0.1, 1, 10)
T_STAR_MIN = 10
TASK_FRAMES, TASK, FALL = "4x30,3x60,2x150,10x300", (14, 15), 0.1  # the frames of the fall count from 1
SIZES_MM = (8, 10, 12, 16, 20)


@dataclass(frozen=True)
class Outcome:
    """Some `parameters` of a `model`, fitted to the curves of some `regions`."""

    model: str
    parameters: tuple[str, ...]
    regions: tuple[str, ...]
    options: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    mean: petrecon.Scan
    outcomes: tuple[Outcome, ...] = ()
    at_rest: np.ndarray | None = None  # the mean counts without the task


def drawn(study, level, draw, *, at_rest=False):
    """A scan without its truth. One `at_rest` has the same counts, and those that the task took away."""
    mean, rng = study.mean, np.random.default_rng([draw, int(100 * level)])
    counts = rng.poisson(level * np.asarray(mean.counts))
    if at_rest:
        counts += rng.poisson(level * np.maximum(study.at_rest - np.asarray(mean.counts), 0))
    background, calibration = level * np.asarray(mean.background), mean.calibration / level
    return replace(mean, counts=counts, background=background, calibration=calibration, truth=None)


def _varied(phantom, rng, frames):
    regions = (
        replace(r, **{k: getattr(r, k) * rng.lognormal(0, 0.1) for k in ("K1", "k2", "k3")}) for r in phantom.regions
    )
    return replace(phantom, regions=tuple(regions), frames=petrecon.Frames.parse(frames))


def _oval(name, centre_mm, half_sizes_mm, **values):
    return Region(name=name, shapes=(Shape("cylinder", (*centre_mm, 0), (*half_sizes_mm, 200)),), **values)


def _head(tracer, seed, rng, frames):
    phantom = load_phantom(f"head-{tracer}", labels=head(1 + 6 * (seed % 2) + int(rng.integers(6))))
    return _varied(phantom, rng, frames), scanner(250, round(rng.uniform(4, 5.5), 1))


def _fdg_head(seed, rng):
    phantom, model = _head("fdg", seed, rng, USUAL)
    spot = np.add(phantom.centre_mm, (rng.choice([-28, 28]), rng.uniform(-40, 40), 0))
    lesion = ball("lesion", spot, 18, K1=0.1, k2=0.15, k3=0.13, vB=0.05)
    mean = expected(replace(phantom, regions=(*phantom.regions, lesion)), model, 5e6)
    regions = ("cortex", "white", "thalamus", "striatum", "lesion")
    return Study(mean, (Outcome("2tcm-irreversible", ("K1", "k3", "Ki"), regions, {"input": mean.truth.blood}),))


def _receptor_head(seed, rng):
    mean = expected(*_head("raclopride", seed, rng, USUAL), 5e6)
    blood = {"input": mean.truth.blood, "t_star_min": 15}
    return Study(
        mean,
        (
            Outcome("ma1", ("VT",), ("cortex", "white", "thalamus", "striatum"), blood),
            Outcome("srtm", ("BPND",), ("striatum",), {"reference": "cortex"}),
        ),
    )


def _task(seed, rng):
    """The left striatum falls by a tenth for two frames."""
    phantom, model = _head("raclopride", seed, rng, TASK_FRAMES)
    striatum = next(each for each in phantom.regions if each.name == "striatum")
    left, right = (replace(striatum, name=name, label=labels) for name, labels in (("L", (11, 12)), ("R", (50, 51))))
    fall = Region(name="task", label=(11, 12), dip_depth=FALL, dip_frames=TASK)
    rest = expected(replace(phantom, regions=(*phantom.regions, left, right)), model, 5e6)
    task = expected(replace(phantom, regions=(*phantom.regions, left, right, fall)), model, 5e6)
    background = np.asarray(task.background)
    trues = (np.asarray(rest.counts) - np.asarray(rest.background)) * rest.calibration / task.calibration
    return Study(task, at_rest=trues + background)


def _torso(seed, rng):
    phantom = _varied(replace(load_phantom("torso"), centre_mm=(*rng.uniform(-5, 5, 2), 0)), rng, USUAL)
    mean = expected(phantom, scanner(390, round(rng.uniform(5, 6.5), 1), tof=seed % 4 > 1), 5e6)
    regions = ("muscle", "myocardium", "spine", "lung-lesion", "liver-lesion", "node")
    return Study(mean, (Outcome("patlak", ("Ki",), regions, {"input": mean.truth.blood, "t_star_min": T_STAR_MIN}),))


def _heart(seed, rng):
    """A first pass of rubidium, with a defect in the wall. The input is the image's own."""
    x, y = rng.uniform(15, 35), rng.uniform(-30, -10)
    defect = Shape("ellipsoid", (x + 31, y, 0), (7, 16, 100))
    regions = (
        _oval("muscle", (0, 0), (160, 110), K1=0.05, k2=0.1, vB=0.02),
        _oval("wall", (x, y), (38, 38), K1=rng.uniform(0.8, 1.1), k2=0.2, vB=0.1),
        Region(name="defect", shapes=(defect,), K1=0.5, k2=0.2, vB=0.1),
        _oval("rim", (x, y), (25, 25), vB=1.0),
        _oval("cavity", (x, y), (12, 12), vB=1.0),
    )
    blood = feng_blood(420, amplitudes_bq_per_ml=(2.5e6, 1.5e4, 1e4), rates_per_min=(4, 0.4, 0.05), delay_s=10)
    frames = petrecon.Frames.parse("12x5,6x10,3x20,2x30,2x60")
    phantom = replace(load_phantom("torso"), regions=regions, frames=frames, blood=blood, nuclide=nuclide("Rb82"))
    mean = expected(phantom, scanner(390, round(rng.uniform(5.5, 6.5), 1)), 3e6)
    return Study(mean, (Outcome("cardiac-rubidium", ("MBF",), ("wall", "defect"), {"input": "cavity"}),))


def _mouse(seed, rng):
    """A ventricle of 4 mm in a wall that takes up FDG strongly."""
    centre = rng.uniform(-3, 3, 2)
    regions = (
        _oval("muscle", (0, 0), (13, 10), K1=0.05, k2=0.3, k3=0.02, vB=0.03),
        _oval("wall", centre, (3.3, 3.3), K1=0.5, k2=1.2, k3=rng.uniform(0.1, 0.2), vB=0.1),
        _oval("rim", centre, (2.1, 2.1), vB=1.0),
        _oval("cavity", centre, (1.1, 1.1), vB=1.0),
    )
    phantom = replace(load_phantom("torso"), regions=regions, frames=petrecon.Frames.parse(USUAL))
    return Study(expected(phantom, scanner(40, round(rng.uniform(1.2, 1.6), 1)), 2e6))


def _body(rng, frames, tissue, lesion=None):
    """An even body, with two lesions of each size if their kinetics are given. They are named by their diameters."""
    angles = rng.uniform(0, 6) + np.arange(10) * np.pi / 5
    places = [(r * 1.3 * np.cos(a), r * np.sin(a), 0) for a, r in zip(angles, (70, 42) * 5)]
    sizes = rng.permutation(SIZES_MM * 2) if lesion else ()
    lesions = [ball(f"{size} mm, {i}", at, size, **lesion) for i, (size, at) in enumerate(zip(sizes, places))]
    regions = (_oval("body", rng.uniform(-3, 3, 2), (130, 100), **tissue), *lesions)
    phantom = replace(load_phantom("torso"), regions=regions, frames=petrecon.Frames.parse(frames))
    return Study(expected(phantom, scanner(280, round(rng.uniform(4, 5), 1)), 1e6 if frames == STATIC else 3e6))


LIVER, MUSCLE = {"K1": 0.5, "k2": 0.7, "k3": 0.008}, {"K1": 0.06, "k2": 0.3, "k3": 0.03, "vB": 0.04}
STUDIES = {
    "fdg-head": _fdg_head,
    "receptor-head": _receptor_head,
    "task": _task,
    "torso": _torso,
    "heart": _heart,
    "mouse": _mouse,
    "liver": lambda _, rng: _body(rng, USUAL, LIVER, {"K1": 0.4, "k2": 0.7, "k3": 0.05}),
    "muscle": lambda _, rng: _body(rng, USUAL, MUSCLE, {"K1": 0.1, "k2": 0.3, "k3": 0.06, "vB": 0.05}),
    "even": lambda _, rng: _body(rng, USUAL, LIVER),
    "even-static": lambda _, rng: _body(rng, STATIC, MUSCLE),
}


@cache
def study(name, seed):
    return STUDIES[name](seed, np.random.default_rng([200 + list(STUDIES).index(name), seed]))
