"""The viewer, used in Chromium as a reader would."""

import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import read_rows
from matplotlib.image import imread

import petrecon
from petrecon import DynamicImage, Frames, write_report
from petrecon.data import Volume
from petrecon.errors import warn
from petrecon.report.comparison_figures import comparison_figures
from petrecon.report.drawing import display_range

VALUES = np.random.default_rng(0).uniform(10, 100, (4, 9, 12, 16)).astype(np.float32)
FACTS = {"InjectedRadioactivity": 140.0, "InjectedRadioactivityUnits": "MBq", "BodyWeight": 70.0}
IMAGE = DynamicImage(VALUES, np.diag([2.0, 2, 2, 1]), Frames.parse("2x30,2x420"), "kBq/mL", True, metadata=FACTS)
LABELS = np.zeros((18, 24, 32), int)
LABELS[4:14, 6:16, 10:22] = 7
LABELS = Volume(LABELS, np.eye(4), names={7: "=block"})


@pytest.fixture
def opened(browser, tmp_path):
    complaints, contexts = [], []

    def open_page(results, size=(1280, 800), touch=False, **options):
        if results is not None:
            write_report(results, tmp_path / "report.html", force=True, **options)
        contexts.append(browser.new_context(viewport=dict(zip(("width", "height"), size)), has_touch=touch))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: complaints.append(error))
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=10000)
        return page

    yield open_page
    for each in contexts:
        each.close()
    assert not complaints


def readouts(page):
    return [
        float(each) if each != "no value" else None for each in page.locator(".layer:visible .value").all_inner_texts()
    ]


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    return download.value.path()


@pytest.mark.parametrize("size", [(1280, 800), (768, 1024), (1024, 768)])
def test_one_screen_holds_the_planes_the_curve_and_the_controls(opened, size):
    page = opened({"a": IMAGE, "b": IMAGE}, size, labels=LABELS, anatomy=replace(LABELS, names={}))
    for each in page.locator(
        ".planes canvas:visible, #curve, #time, #slice-2, #region, .high:visible, #save-panels"
    ).all():
        box = each.bounding_box()
        assert box["y"] + box["height"] <= size[1] and box["x"] + box["width"] <= size[0]
    assert min(each.bounding_box()["height"] for each in page.locator(".planes canvas:visible").all()) > 150


def test_keys_the_wheel_and_sliders_move_the_cursor(opened):
    page = opened({"a": IMAGE})
    assert readouts(page) == pytest.approx([VALUES[3, 4, 6, 8]], rel=1e-3)
    for key in ("ArrowLeft", "ArrowLeft", "ArrowDown", "PageUp", ","):
        page.keyboard.press(key)
    assert readouts(page) == pytest.approx([VALUES[2, 5, 5, 10]], rel=1e-3)
    page.locator(".planes canvas").nth(1).hover()
    page.mouse.wheel(0, 100)
    page.wait_for_function("() => document.getElementById('slice-1').value === '4'")
    page.locator("#slice-0").fill("3")
    assert readouts(page) == pytest.approx([VALUES[2, 5, 4, 3]], rel=1e-3) and page.evaluate("scrollY") == 0
    page.click("#play")
    page.wait_for_function("() => document.getElementById('when').textContent.startsWith('frame 1 ')")


def test_zooming_keeps_the_cursor_in_place_and_a_pan_moves_the_image(opened):
    page = opened({"a": IMAGE})
    axial = page.locator(".planes canvas").first
    box, place = axial.bounding_box(), {"x": 120, "y": 100}
    axial.click(position=place)
    before = page.inner_text("#cursor")
    for key in "+++":
        page.keyboard.press(key)
    axial.click(position=place)
    assert page.inner_text("#cursor") == before
    page.check("#pan")
    axial.drag_to(axial, source_position=place, target_position={"x": 120 + box["width"] / 2, "y": 100})
    assert page.inner_text("#cursor") == before
    page.uncheck("#pan")
    axial.click(position=place)
    assert page.inner_text("#cursor") != before


def test_a_finger_scrolls_the_page_and_only_a_tap_moves_the_cursor(opened):
    page = opened({"a": IMAGE, "b": IMAGE, "c": IMAGE}, (768, 1024), touch=True)
    box, before = page.locator(".planes canvas:visible").nth(3).bounding_box(), page.inner_text("#cursor")
    x, y, session = box["x"] + 0.4 * box["width"], box["y"] + 0.7 * box["height"], page.context.new_cdp_session(page)
    for kind, dy in [("touchStart", 0), *(("touchMove", dy) for dy in range(10, 150, 10)), ("touchEnd", None)]:
        session.send(
            "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [] if dy is None else [{"x": x, "y": y - dy}]}
        )
    page.wait_for_function("() => scrollY > 50")
    assert page.inner_text("#cursor") == before
    page.locator(".planes canvas:visible").nth(3).tap(position={"x": 0.4 * box["width"], "y": 0.7 * box["height"]})
    assert page.inner_text("#cursor") != before


def test_a_regions_curve_is_the_arrays_and_saves(opened):
    page = opened({"a": IMAGE}, labels=LABELS)
    z, y, x = np.indices(VALUES.shape[1:]) * 2
    for kind, inside in (
        ("sphere", (x - 16) ** 2 + (y - 12) ** 2 + (z - 8) ** 2 <= 36),
        ("label", LABELS.values[::2, ::2, ::2] > 0),
    ):
        page.select_option("#region", kind)
        shown = re.search(r"mean (\S+), maximum (\S+)", page.inner_text("#legend")).groups()
        assert list(map(float, shown)) == pytest.approx([VALUES[3][inside].mean(), VALUES[3][inside].max()], rel=1e-3)
        rows = read_rows(saved(page, "#save-curves"))
        assert [float(row["mean"]) for row in rows] == pytest.approx(VALUES[:, inside].mean(axis=1), rel=1e-4)
    assert rows[0]["region"].startswith("'=block") and [row["frame_end"] for row in rows] == ["30", "60", "480", "900"]


@pytest.mark.slow
def test_tables_and_panels_save(opened, brain_image, brain):
    result = petrecon.fit(petrecon.tacs(brain_image, brain.truth.labels), "patlak", input=brain.truth.blood)
    page = opened({"a": IMAGE, "fit": result})
    rows = read_rows(saved(page, ".save-table"))
    assert [float(row["Ki (mL/cm3/min)"]) for row in rows] == pytest.approx(result["Ki"], rel=1e-8)
    assert "standard error of Ki (mL/cm3/min)" in rows[0] and "Patlak plot [1]" in page.inner_text(".methods")
    picture = imread(saved(page, "#save-panels"), "png")
    assert picture.shape[1] > 800 and picture[..., :3].std() > 0.1


def test_images_with_other_frames_are_matched_by_time_summed_and_subtracted(opened):
    late = replace(IMAGE, values=2 * VALUES[:2], frames=Frames([480, 720], [240, 180]))
    page = opened({"a": IMAGE, "late": late})
    at = VALUES[:, 4, 6, 8]
    assert readouts(page) == pytest.approx([at[3], 2 * at[0]], rel=1e-3)
    assert page.locator(".frame").all_inner_texts() == ["frame 4 of 4, 480 to 900 s", "frame 1 of 2, 480 to 720 s"]
    page.keyboard.press(",")
    assert readouts(page)[1] is None and "no frame" in page.locator(".frame").nth(1).inner_text()
    page.fill("#sum-from", "7")
    page.check("#sum")
    page.select_option("#minuend", label="late")
    page.select_option("#subtrahend", label="a")
    sums = [at[3], 2 * (4 * at[0] + 3 * at[1]) / 7]  # both from 8 minutes, where the late image starts
    assert page.locator(".frame").all_inner_texts() == ["mean from 8 to 15 min"] * 3
    assert readouts(page) == pytest.approx([*sums, sums[1] - sums[0]], rel=2e-3)


LATE = replace(IMAGE, values=2 * VALUES[2:], frames=IMAGE.frames[[2, 3]])
THREE = {"all": IMAGE, "late": LATE, "last": replace(IMAGE, values=VALUES[3:], frames=IMAGE.frames[[3]])}


def test_an_image_of_one_frame_shows_only_at_its_own_time(opened):
    page = opened(THREE)
    page.select_option("#minuend", label="all")
    page.select_option("#subtrahend", label="last")
    assert readouts(page)[2:] == pytest.approx([VALUES[3, 4, 6, 8], 0], abs=0.02)
    page.click("#previous")
    assert readouts(page)[2:] == [None, None]
    assert page.locator(".frame").all_inner_texts()[2:] == ["no frame at this time"] * 2


def test_a_sum_is_captioned_with_its_own_span(opened):
    page = opened(THREE)
    page.fill("#sum-from", "6")
    page.fill("#sum-to", "9")
    page.check("#sum")
    assert page.locator(".frame").all_inner_texts() == ["mean from 6 to 9 min"] * 2 + ["mean from 8 to 9 min"]
    assert readouts(page)[0] == pytest.approx(VALUES[2:, 4, 6, 8] @ [2 / 3, 1 / 3], rel=1e-3)


def test_saved_curves_hold_a_shown_difference(opened):
    page = opened(THREE)
    page.select_option("#minuend", label="late")
    page.select_option("#subtrahend", label="all")
    rows = [row for row in read_rows(saved(page, "#save-curves")) if row["image"] == "late − all"]
    assert [row["frame_start"] for row in rows] == ["60", "480"]
    assert [float(row["mean"]) for row in rows] == pytest.approx(VALUES[2:, 4, 6, 8], rel=1e-3)


def test_linked_panels_follow_a_typed_window_that_is_valid(opened):
    page = opened({name: replace(each, values=each.values / 2500) for name, each in THREE.items()})
    low, high = (page.locator(each) for each in (".low", ".high"))
    high.first.fill("0.04")
    high.first.press("ArrowUp")
    assert 0.04 < float(high.nth(1).input_value()) == float(high.first.input_value()) < 0.045
    low.first.fill("1")
    assert low.first.get_attribute("aria-invalid") == "true" and low.nth(1).input_value() == "0"


def test_a_zoomed_view_follows_the_cursor(opened):
    page = opened({"a": IMAGE})
    for key in [*"+++++", *["ArrowLeft"] * 7]:
        page.keyboard.press(key)
    before, canvas = page.inner_text("#cursor"), page.locator(".planes canvas").first
    seen = canvas.evaluate("c => [0, c.clientWidth].map((x) => placeAt(c, VIEWS[0], x, 0)[0])")
    assert before.startswith("Cursor at RAS (30.0") and min(seen) < 30 < max(seen)


@pytest.mark.parametrize(("size", "least"), [((844, 390), 170), ((1024, 768), 160), ((390, 720), 140)])
def test_small_screens_show_whole_images_with_their_controls(opened, size, least):
    page = opened(THREE, size)
    stage = page.locator("#layers").bounding_box()
    for each in page.locator(".planes canvas:visible").all():
        box = each.bounding_box()
        assert min(box["width"], box["height"]) > least and box["y"] + box["height"] <= stage["y"] + stage["height"] + 1
    for box in (each.bounding_box() for each in page.locator("#time, #next, #slice-2, .high:visible").all()):
        assert box["y"] + box["height"] <= size[1] and box["x"] + box["width"] <= size[0]


def test_a_spheres_values_are_all_shown_and_its_diameter_is_positive(opened):
    page = opened(THREE)
    page.select_option("#minuend", label="late")
    page.select_option("#subtrahend", label="all")
    page.select_option("#region", "sphere")
    legend, before = page.locator("#legend"), page.inner_text("#legend")
    assert legend.evaluate("e => e.scrollHeight <= e.clientHeight && e.getBoundingClientRect().bottom <= innerHeight")
    page.fill("#diameter", "-10")
    assert page.inner_text("#legend") == before and "Sphere of 12 mm" in page.inner_text("#cursor")


def test_the_means_of_regions_are_debiased(opened):
    page = opened({"a": IMAGE.with_debiased(3 * VALUES)}, labels=LABELS)
    z, y, x = np.indices(VALUES.shape[1:]) * 2
    regions = {"sphere": (x - 16) ** 2 + (y - 12) ** 2 + (z - 8) ** 2 <= 36, "label": LABELS.values[::2, ::2, ::2] > 0}
    for kind, inside in regions.items():
        page.select_option("#region", kind)
        means = [float(row["mean"]) for row in read_rows(saved(page, "#save-curves"))]
        assert means == pytest.approx(3 * VALUES[:, inside].mean(axis=1), rel=1e-3)
        assert "debiased mean" in page.inner_text("#legend")


def test_a_warning_of_a_reconstruction_reaches_the_page(opened, brain):
    page = opened({"ppxa": petrecon.reconstruct(brain, iterations=3, motion="none")})
    assert "stopped unconverged after 3 iterations" in page.inner_text(".warning") and "warning" in page.inner_text(
        "nav"
    )


def test_a_typed_window_in_suv_marks_what_it_clips(opened):
    page = opened({"a": IMAGE})
    green = """canvas => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.filter((value, i) => i % 4 === 1 && value === 220 && data[i - 1] === 61).length; }"""
    page.select_option("select.unit", "SUV")
    assert readouts(page) == pytest.approx([VALUES[3, 4, 6, 8] / 2], rel=1e-3)
    assert (page.inner_text(".over"), page.locator(".planes canvas").first.evaluate(green)) == ("", 0)
    page.fill(".high", "45")
    page.check("#mip")
    plane, projection = (page.locator(".planes canvas").nth(i).evaluate(green) for i in (1, 3))
    assert page.inner_text(".over") == "▲" and 0 < 3 * plane < projection


def test_the_first_window_takes_in_a_small_lesion_but_no_stray_voxel():
    volume = np.ones((20, 60, 60))
    volume[5, 5:7, 5:7], volume[9, 9, 9] = 8, 500
    assert 8 <= display_range(volume, np.inf)[1] <= 16 and display_range(volume)[1] == 1


def test_warnings_and_unknown_sides_reach_the_page_of_a_map(opened, cli, tmp_path, monkeypatch):
    facts = FACTS | {"PatientPosition": "unknown", "petrecon": {"warnings": ["from the image"]}}
    petrecon.save(replace(IMAGE, metadata=facts), "image.nii")
    cli("fit", "image.nii", "--model", "suv", "-o", "fit")
    nibabel.save(nibabel.Nifti1Image(VALUES[0].T, None), "bare.nii")
    monkeypatch.setattr("petrecon.report.contents.facts_of", lambda _: warn("while it was made") or [])
    for source in ("fit", "fit/SUV.nii.gz"):
        cli("report", source, "bare.nii", "-o", tmp_path / "report.html", "--force")
        page = opened(None)
        text = " ".join(page.locator(".warning").all_inner_texts())
        assert all(
            each in text for each in ("from the image", "last frame is taken", "no orientation", "while it was made")
        )
        assert all(
            "R? at the left" in each.locator("canvas[role=img]").first.get_attribute("aria-label")
            for each in page.locator(".layer:visible").all()
        )
        assert "warning" in page.inner_text("nav")


def test_the_methods_paragraph_is_plain_text_to_copy(opened, brain_image):
    page = opened({"ppxa": brain_image})
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click("nav a[href^='#methods']")
    page.click(".copy")
    text = page.evaluate("navigator.clipboard.readText()")
    assert all(each in text for each in ("on the small", "4 × 30 s", "measured noise", "[1, 2]", "[1] Combettes"))


def test_a_method_keeps_its_colour_and_a_large_bias_is_written_out(opened, brain):
    comparison = petrecon.compare(brain, ["fbp", "osem"])
    comparison.methods["osem"].curves["skull"][:] *= 3
    (axes,) = comparison_figures(comparison)["bias"].subfigs[0].axes
    assert any(re.fullmatch(r"\+\d{3} %", text.get_text()) for text in axes.texts)
    colour = "rgb({}, {}, {})".format(*np.rint(255 * np.array(axes.containers[1][0].get_facecolor())).astype(int))
    assert (
        opened({"all": comparison}).locator(".layer b", has_text="osem").evaluate("name => name.style.color") == colour
    )
