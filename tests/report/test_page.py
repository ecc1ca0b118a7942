from dataclasses import replace

import numpy as np
import pytest

import petrecon
from petrecon import DynamicImage, Frames, write_report

HOSTILE = '</script><img src=x onerror="alert(1)"> $\\frac$ {{ 7 * 7 }}'


@pytest.mark.parametrize("width", [1280, 390])
def test_the_viewer_shows_the_arrays_values(browser, tmp_path, brain_image, brain, width):
    values = np.random.default_rng(0).uniform(10, 100, (4, 5, 6, 8)).astype(np.float32)
    image = DynamicImage(values, np.diag([-2.0, 3, 4, 1]), Frames.parse("2x10,2x100"), "Bq/mL", True)
    curves = petrecon.tacs(brain_image, replace(brain.truth.labels, names={5: HOSTILE}))
    results = {
        HOSTILE: image,
        "doubled": replace(image, values=2 * values),
        "fit": petrecon.fit(curves, "patlak", input=brain.truth.blood),
        "curves": curves,
    }
    write_report(results, tmp_path / "report.html", title=HOSTILE)
    page, complaints, requests = browser.new_page(viewport={"width": width, "height": 900}), [], []
    page.on("console", lambda message: complaints.append(message.text) if message.type == "error" else None)
    page.on("pageerror", complaints.append)
    page.on("dialog", complaints.append)
    page.on("request", lambda request: requests.append(request.url) if not request.url.startswith("data:") else None)
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")

    page.locator("#time").evaluate("slider => { slider.value = 50; slider.dispatchEvent(new Event('input')); }")
    assert page.inner_text("#when") == "frame 3 of 4, 20 to 120 s"
    axial = page.locator(".planes canvas").first
    box = axial.bounding_box()
    per_mm = min(box["width"] / 16, box["height"] / 18)
    axial.click(position={"x": box["width"] / 2 + 5 * per_mm, "y": box["height"] / 2 - 4.5 * per_mm})
    # The patient's left, where x is high in this image, is on the right; the front, where y is high, is at the top.
    expected, shown = values[:, 2, 4, 6], [float(each) for each in page.locator(".value").all_inner_texts()]
    assert shown == pytest.approx([expected[2], 2 * expected[2]], rel=1e-3) and "(-12.0, 12.0, 8.0)" in page.inner_text(
        "#cursor"
    )
    page.locator("#time").press("ArrowLeft")
    assert float(page.locator(".value").first.inner_text()) == pytest.approx(expected[1], rel=1e-3)
    assert page.inner_text("h1") == HOSTILE and HOSTILE in page.locator("td").all_inner_texts()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    figures = page.evaluate("[...document.images].map(each => [each.naturalWidth, each.getBoundingClientRect().right])")
    assert len(figures) == len(curves.names) + 1 and all(size > 300 and right <= width for size, right in figures)
    assert not complaints and requests == [(tmp_path / "report.html").as_uri()]


def test_a_negative_map_gets_a_scale_that_shows_it(browser, tmp_path):
    values = np.full((1, 1, 6, 8), -40, np.float32)
    write_report({"intercept": DynamicImage(values, np.eye(4), None, "min", None)}, tmp_path / "report.html")
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    assert [page.input_value(".low"), page.input_value(".high"), page.inner_text(".unit")] == ["-40", "0", "min"]


def test_a_noisy_3d_study_of_30_frames_stays_under_30_mb(tmp_path):
    values = np.random.default_rng(0).random((30, 63, 128, 128), np.float32)
    write_report(
        {"noise": DynamicImage(values, np.eye(4), Frames.parse("30x60"), "Bq/mL", True)}, tmp_path / "report.html"
    )
    assert (tmp_path / "report.html").stat().st_size < 30e6


def test_quality_control_is_on_the_page(tmp_path, brain_image):
    record = brain_image.metadata["petrecon"]
    assert sum(record["profiles"]["modelled"]) == pytest.approx(sum(record["profiles"]["measured"]), rel=0.02)
    write_report(
        {"ppxa": replace(brain_image, metadata={"petrecon": record | {"warnings": ["mind <this>"]}})},
        tmp_path / "report.html",
    )
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        each in text
        for each in (
            "mind &lt;this&gt;",
            "scatter: not applied",
            "parallel proximal algorithm",
            "Combettes",
            "TV weights",
        )
    )


@pytest.mark.slow
def test_results_have_a_repr_and_a_plot(brain, brain_image):
    curves, blood = petrecon.tacs(brain_image, brain.truth.labels), brain.truth.blood
    fits = [petrecon.fit(each, "patlak", input=blood) for each in (curves, brain_image)]
    for each, word in zip(
        (brain, brain_image, brain.truth.labels, curves, blood, *fits),
        ("16 frames", "Bq/mL", "regions", "grey", "plasma", "Ki", "voxels"),
    ):
        assert word in repr(each) and each.plot()._repr_png_().startswith(b"\x89PNG")
