"""With no options, each model gives the right outcome of curves that it fits. The curves come from an ODE solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import petrecon
from petrecon.data import Blood, DynamicImage, Tacs, nuclide

FRAMES = petrecon.Frames.parse("6x15,3x30,3x60,2x120,16x300")
MINUTES = np.arange(5401) / 60


def plasma(minutes):
    u = np.maximum(minutes - 0.3, 0)
    return (5e5 * u - 12000) * np.exp(-3.5 * u) + 10000 * np.exp(-0.2 * u) + 2000 * np.exp(-0.012 * u)


def tissue(K1, k2, k3=0.0, k4=0.0, frames=FRAMES):
    def slopes(t, y):
        return [K1 * plasma(t) - (k2 + k3) * y[0] + k4 * y[1], k3 * y[0] - k4 * y[1], y[0] + y[1]]

    area = solve_ivp(slopes, (0, 90), [0, 0, 0], t_eval=MINUTES, max_step=0.1, rtol=1e-7).y[2]
    return np.diff(np.interp(np.r_[0, frames.end_s] / 60, MINUTES, area)) / frames.duration_s * 60


def blood(last_min=90):
    time_s = np.r_[0:300:2, 300 : 60 * last_min + 1 : 60].astype(float)
    return Blood(unit="Bq/mL", parent_plasma=(time_s, plasma(time_s / 60)))


def table(frames=FRAMES, **curves):
    return Tacs(frames, tuple(curves), np.array(list(curves.values())), "Bq/mL", True, nuclide("C11"))


ONE_TISSUE = [(0.3, 0.3), (0.4, 0.056), (0.3, 0.015)]
TWO_TISSUE = [(0.15, 0.37, 0.45, 0.14), (0.12, 0.12, 0.06, 0.04), (0.2, 0.15, 0.025, 0.02)]


@pytest.mark.parametrize("last_min", [90, 60])
@pytest.mark.parametrize("rates", ONE_TISSUE + TWO_TISSUE)
@pytest.mark.slow
def test_vt(rates, last_min):
    true = rates[0] / rates[1] * (1 + rates[2] / rates[3] if rates[2:] else 1)
    for model in ("2tcm", "logan", "ma1", "spectral", *["1tcm"] * (len(rates) == 2)):
        assert petrecon.fit(table(a=tissue(*rates)), model, input=blood(last_min))["VT"] == pytest.approx(
            true, rel=0.04
        ), model


@pytest.mark.parametrize("rates", [(0.1, 0.15, 0.06), (0.05, 0.05, 0.02), (0.5, 0.7, 0.01)])
def test_ki(rates):
    for model in ("2tcm-irreversible", "patlak"):
        found = petrecon.fit(table(a=tissue(*rates)), model, input=blood())["Ki"]
        assert found == pytest.approx(rates[0] * rates[2] / (rates[1] + rates[2]), rel=0.04), model


@pytest.mark.parametrize("k2prime", [0.37, 0.056])
def test_bpnd(k2prime):
    curves = table(ref=tissue(0.3, k2prime), low=tissue(0.3, k2prime / 1.5), high=tissue(0.36, 1.2 * k2prime / 3))
    for model in ("srtm", "srtm2", "mrtm", "mrtm2", "reference-logan", "lp-ntpet"):
        assert petrecon.fit(curves, model, reference="ref")["BPND"][1:] == pytest.approx([0.5, 2], rel=0.04), model


def with_noise(curve, share, n, frames=FRAMES):
    sigmas = np.sqrt(np.maximum(curve, 0) / frames.duration_s / nuclide("C11").mean_decay(frames))
    sigmas *= share * np.interp(1800, frames.mid_s, curve / np.maximum(sigmas, 1e-9))
    return curve + sigmas * np.random.default_rng(1).standard_normal((n, len(frames)))


@pytest.mark.parametrize("model", ["2tcm", "spectral", "ma1"])
def test_the_mean_of_a_noisy_map_is_right_since_undetermined_voxels_have_no_number(model):
    values = with_noise(tissue(*TWO_TISSUE[0]), 0.15, 400).T.reshape(-1, 4, 10, 10).astype("f4")
    result = petrecon.fit(DynamicImage(values, np.eye(4), FRAMES, "Bq/mL", True, nuclide("C11")), model, input=blood())
    assert np.nanmean(result["VT"]) == pytest.approx(0.15 / 0.37 * (1 + 0.45 / 0.14), rel=0.08)
    assert np.isnan(result["VT"]).sum() == result.settings["voxels"]["undetermined"] < 160
    assert np.array_equal(np.isnan(result["VT"]), result.voxel_flags & 8 > 0)


def test_lp_ntpets_p_is_uniform_without_a_response_and_small_with_one():
    frames = petrecon.Frames.parse("30x180")
    target, minutes = tissue(0.15, 0.1, frames=frames), frames.mid_s / 60
    dip = 1 - 0.2 * np.clip((minutes - 35) / 8, 0, 1)
    curves = {f"r{i}": each for i, each in enumerate(with_noise(target, 0.02, 300, frames))}
    curves["task"] = with_noise(target * dip, 0.02, 1, frames)[0]
    found = petrecon.fit(
        table(frames, **curves, ref=tissue(0.15, 0.37, frames=frames)), "lp-ntpet", reference="ref", errors=False
    )["p"]
    assert 0.02 < np.mean(found[:300] < 0.05) < 0.09 and 0.4 < np.mean(found[:300] < 0.5) < 0.6 and found[300] < 0.05


def test_the_table_shows_what_was_chosen_and_the_terminal_the_errors():
    curves = table(ref=tissue(0.3, 0.1), a=with_noise(tissue(0.3, 0.05), 0.02, 1)[0])
    result = petrecon.fit(curves, "reference-logan", reference="ref")
    assert result.table()["k2prime"][1] == pytest.approx(0.1, rel=0.1) and "t_star_min" in result.table()
    assert "delay_s" in petrecon.fit(curves, "1tcm", input=blood()).table() and " ± " in repr(result)


def test_a_resolution_per_axis():
    point = np.zeros((21, 21, 21), np.float32)
    point[10, 10, 10] = 1
    layout = petrecon.geometry.load_scanner("prt-1").layout
    grid = petrecon.geometry.ImageGrid(point.shape, (layout.scanner.ring_spacing_mm / 2, 3.0, 3.0))
    narrow, long = (
        petrecon.projection.Projector(layout, grid, psf_fwhm_mm=each).forward(point) for each in (5, (5, 5, 12))
    )
    assert (
        np.allclose(narrow.sum(axis=0), long.sum(axis=0), atol=1e-2 * narrow.sum(axis=0).max())
        and long.max() < 0.6 * narrow.max()
    )
