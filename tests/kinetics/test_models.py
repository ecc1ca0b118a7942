from dataclasses import replace

import numpy as np
import pytest
from helpers import region
from scipy.integrate import solve_ivp

from petrecon import DynamicImage, Frames, fit
from petrecon.data import Blood, Tacs, Volume
from petrecon.kinetics import (
    MODELS,
    blood_from_frames,
    feng_blood,
    image_derived_input,
    input_function,
    population_input,
)
from petrecon.kinetics.models._compartment_kernels import REFERENCE
from petrecon.kinetics.models.convolution import Curve
from petrecon.kinetics.models.prediction import tissue_curves

FRAMES, BLOOD = Frames.parse("6x10,4x30,4x60,4x120,15x300"), feng_blood(6000.0)
SOURCE = input_function(BLOOD)
IN_BLOOD = SOURCE.whole_blood.on_frames(FRAMES)


def curve(*parameters):
    return tissue_curves(np.array(parameters), SOURCE.plasma, IN_BLOOD, FRAMES)[0]


def table(**curves):
    return Tacs(FRAMES, tuple(curves), np.array(list(curves.values())), "Bq/mL")


def frame_means(derivative, n):
    """By an ODE solver, whose last variable is the integral of what is measured."""
    edges = np.r_[0, FRAMES.end_s] / 60
    return np.diff(
        solve_ivp(derivative, (0, edges[-1]), np.zeros(n), t_eval=edges, rtol=1e-11, atol=1e-11).y[-1]
    ) / np.diff(edges)


RAMP = Curve(np.array([0, 0.3, 0.6, 2, 10, 100]), np.array([0, 0, 90, 20, 8, 3.0]))


@pytest.mark.parametrize(
    "p",
    [
        (0.1, 0.13, 0.06, 0.007, 0.05),
        (0.3, 0.4, 0, 0, 0),
        (0.1, 0.2, 0.1, 0, 0.1),
        (0.1, 0.05, 0, 0.05, 0),
        (0.1, 0, 0, 0, 0),
        (1, 5, 2, 2, 0.5),
    ],
)
def test_plasma_models_solve_their_equations(p):
    K1, k2, k3, k4, vB = p
    expected = frame_means(
        lambda t, c: [
            K1 * RAMP(t) - (k2 + k3) * c[0] + k4 * c[1],
            k3 * c[0] - k4 * c[1],
            (1 - vB) * (c[0] + c[1]) + vB * RAMP(t),
        ],
        3,
    )
    assert tissue_curves(np.array(p), RAMP, RAMP.on_frames(FRAMES), FRAMES)[0] == pytest.approx(
        expected, rel=1e-4, abs=1e-5
    )


def test_srtm_solves_its_equation():
    R1, k2prime, BPND = 1.2, 0.15, 2.0
    k2a = R1 * k2prime / (1 + BPND)
    expected = frame_means(lambda t, c: [R1 * k2prime * RAMP(t) - k2a * (c[0] + R1 * RAMP(t)), c[0] + R1 * RAMP(t)], 2)
    assert tissue_curves(np.array([R1, k2prime, BPND]), RAMP, RAMP.on_frames(FRAMES), FRAMES, family=REFERENCE)[
        0
    ] == pytest.approx(expected, rel=1e-4, abs=1e-5)


ONE, TWO, TRAPPED, NONE = (
    curve(0.3, 0.1, 0, 0, 0),
    curve(0.2, 0.3, 0.2, 0.1, 0.05),
    curve(0.1, 0.15, 0.05, 0, 0),
    curve(0.25, 0.25, 0, 0, 0),
)
WINDOW = np.average(ONE[-4:])
KNOWN = {
    "1tcm": (ONE, {}, {"K1": 0.3, "VT": 3.0}, 1e-4),
    "2tcm": (TWO, {}, {"K1": 0.2, "k3": 0.2, "vB": 0.05, "VT": 2.0, "BPND": 2.0}, 1e-3),
    "2tcm-irreversible": (
        TRAPPED,
        {"glucose_mmol_per_l": 5.0},
        {"Ki": 0.025, "CMRglu": 100 * 0.025 * 5 / 0.65 / 1.04},
        1e-4,
    ),
    "patlak": (TRAPPED, {"t_star_min": 25}, {"Ki": 0.025}, 0.03),
    "logan": (TWO, {"t_star_min": 30, "fixed": {"vB": 0.05}}, {"VT": 2.0}, 0.01),
    "ma1": (ONE, {}, {"VT": 3.0}, 0.01),
    "spectral": (TWO, {}, {"K1": 0.2, "VT": 2.0}, 0.02),
    "srtm": (ONE, {}, {"R1": 1.2, "BPND": 2.0, "k2prime": 0.25}, 0.01),
    "srtm2": (ONE, {"fixed": {"k2prime": 0.25}}, {"R1": 1.2, "BPND": 2.0}, 0.01),
    "mrtm": (ONE, {}, {"BPND": 2.0, "k2prime": 0.25}, 0.03),
    "mrtm2": (ONE, {}, {"BPND": 2.0}, 0.01),
    "reference-logan": (ONE, {"fixed": {"k2prime": 0.25}}, {"DVR": 3.0}, 0.01),
    "lp-ntpet": (ONE, {"fixed": {"tD": 40}}, {"BPND": 2.0}, 0.03),
    "cardiac-water": (ONE, {}, {"MBF": 0.091}, 1e-3),
    "cardiac-rubidium": (ONE, {}, {"K1": 0.3}, 1e-3),
    "suv": (ONE, {"window_min": (70, 90), "dose_mbq": 200, "weight_kg": 70}, {"SUV": WINDOW * 70e3 / 200e6}, 1e-6),
    "suvr": (ONE, {"window_min": (70, 90)}, {"SUVR": WINDOW / np.average(NONE[-4:])}, 1e-6),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_model_recovers_known_values_from_tables_and_images(model):
    values, options, expected, tolerance = KNOWN[model]
    source = (
        {}
        if model == "suv"
        else {"reference": NONE}
        if model[:2] in ("sr", "mr", "re", "su", "lp")
        else {"input": BLOOD, "delay_s": 0}
    )
    voxels = np.repeat(values.astype(np.float32), 24).reshape(-1, 2, 3, 4)
    voxels[:, 0, 0, 0], voxels[-1, 0, 0, 1] = 0, np.nan
    regional = fit(table(a=values), model, **source, **options)
    maps = fit(DynamicImage(voxels, np.eye(4), FRAMES, "Bq/mL", True), model, **source, **options)
    for name, value in expected.items():
        assert (regional[name][0], maps[name][1, 2, 3]) == pytest.approx((value, value), rel=tolerance)
        assert np.isnan(maps[name][0, 0, 1])
    assert maps.settings["voxels"]["failed or empty"] == (1 if model in ("patlak", "suv", "suvr") else 2)


def test_standard_errors_match_the_scatter_of_repeats_and_aic_prefers_the_true_model():
    noisy = table(
        **{
            str(i): each
            for i, each in enumerate(TWO + 100 * np.random.default_rng(0).standard_normal((200, len(FRAMES))))
        }
    )
    two, one = (fit(noisy, model, input=BLOOD, delay_s=0) for model in ("2tcm", "1tcm"))
    for name in ("K1", "VT"):
        assert np.mean(two.table()[f"{name}_se"]) == pytest.approx(two[name].std(), rel=0.15)
    assert np.all(np.less(two.table()["AIC"], one.table()["AIC"]))


def test_fixing_bounding_and_the_delay():
    late = SOURCE.delayed(7.3)
    curves = table(
        a=tissue_curves(np.array([0.2, 0.3, 0.2, 0.1, 0.05]), late.plasma, late.whole_blood.on_frames(FRAMES), FRAMES)[
            0
        ]
    )
    result = fit(curves, "2tcm", input=BLOOD, fixed={"k4": 0.1}, bounds={"K1": (0, 0.19)})
    assert (result.settings["delay_s"], result["k4"][0], result["K1"][0]) == (7.3, 0.1, 0.19)
    assert "K1 at a bound" in result.regions["a"].flags


def test_dispersion_ratio_and_parent_fraction_are_undone():
    time_s = np.arange(0.0, 600)
    true = Curve(time_s / 60, 100 * (time_s / 30) ** 2 * np.exp(-time_s / 30) + time_s / 60)
    measured = true._response(np.array([60 / 5]), time_s / 60)[0, 0] * 60 / 5
    samples = np.array([60.0, 150, 300, 450, 599])
    blood = Blood(
        unit="Bq/mL",
        whole_blood=(time_s, measured),
        plasma_to_blood=(samples, np.full(5, 1.2)),
        parent_fraction=(samples, 1 - 0.8 * samples**2 / (200**2 + samples**2)),
    )
    found = input_function(blood, dispersion_s=5.0, parent_fraction="hill").plasma(time_s / 60)
    assert found == pytest.approx(true.values * 1.2 * (1 - 0.8 * time_s**2 / (200**2 + time_s**2)), abs=0.3)


def test_tails_and_population_curves():
    time_s = np.linspace(0, 1800, 31)
    short = Blood(unit="kBq/mL", plasma=(time_s, np.exp(-time_s / 2000)))
    assert input_function(short, tail="exponential").prepared("Bq/mL", FRAMES).plasma(80.0) == pytest.approx(
        1000 * np.exp(-2.4), rel=1e-3
    )
    assert input_function(short, tail="hold").prepared("Bq/mL", FRAMES).plasma(80.0) == pytest.approx(
        1000 * np.exp(-0.9)
    )
    samples = Blood(unit="kBq/mL", plasma=(np.array([1500.0, 3000.0]), 0.002 * SOURCE.plasma(np.array([25.0, 50.0]))))
    assert input_function(population_input(samples)).plasma.values.max() == pytest.approx(
        0.002 * SOURCE.plasma.values.max(), rel=1e-3
    )


def test_an_input_from_frames_keeps_their_areas():
    assert input_function(blood_from_frames(FRAMES, IN_BLOOD, "Bq/mL")).plasma.on_frames(FRAMES) == pytest.approx(
        IN_BLOOD
    )


@pytest.mark.parametrize("automatic", [False, True])
def test_an_image_derived_input_undoes_partial_volume(automatic):
    from petrecon.kernels.filters import gaussian_blur

    artery = np.broadcast_to(np.hypot(*(np.indices((40, 40)) - 20.0)) <= 2.9, (1, 40, 40))
    values = gaussian_blur(
        np.where(artery, IN_BLOOD[:, None, None, None], TRAPPED[:, None, None, None]).astype(np.float32),
        6.0,
        (1.4, 1.4),
    )
    image = DynamicImage(values, np.diag([1.4, 1.4, 1.4, 1]), FRAMES, "Bq/mL", True)
    blood = (
        image_derived_input(image, diameter_mm=7.9)
        if automatic
        else image_derived_input(image, Volume(artery.astype(int), image.affine))
    )
    assert input_function(blood).whole_blood.on_frames(FRAMES) == pytest.approx(IN_BLOOD, rel=0.02)


def test_an_artery_at_the_edge_of_hot_tissue_keeps_its_late_blood():
    from petrecon.kernels.filters import gaussian_blur

    y, x = np.indices((40, 40)) - 20.0
    artery, tissue = (np.hypot(y, x) <= 2.9)[None], np.where(x > 4, 3.0, 0.5) * IN_BLOOD[-1] / TRAPPED[-1]
    values = np.where(artery, IN_BLOOD[:, None, None, None], TRAPPED[:, None, None, None] * tissue)
    values = gaussian_blur(values.astype(np.float32), 4.0, (1.4, 1.4))
    image = DynamicImage(values, np.diag([1.4, 1.4, 1.4, 1]), FRAMES, "Bq/mL", True)
    blood = image_derived_input(image, Volume(artery.astype(int), image.affine))
    assert input_function(blood).whole_blood.on_frames(FRAMES) == pytest.approx(IN_BLOOD, rel=0.08)


def test_the_simulators_rate_constants_come_back(brain):
    mask = replace(brain.truth.labels, values=region(brain.truth, "thalamus").astype(int))
    result = fit(brain.truth.image, "2tcm", input=brain.truth.blood, delay_s=0, mask=mask)
    assert {name: np.nanmedian(result[name]) for name in ("K1", "k2", "k3")} == pytest.approx(
        {name: brain.truth.parameters["thalamus"][name] for name in ("K1", "k2", "k3")}, rel=0.02
    )
