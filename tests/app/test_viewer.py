"""Reports and a batch's index, in one Chromium."""

import re

import numpy as np
import pytest
import torch

from browser import chromium, needs_chromium, opened
from helpers import describe, full_kspace
from hybrid_recon.app.cli import main
from hybrid_recon.core.grid import ImageGrid
from reports import numbered, part, report, result_of
from viewing import PANE, colour, drag, has_scrolled, letters, point, settled, text

pytestmark = [needs_chromium, pytest.mark.slow]


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def test_the_pointer_and_the_keys_read_true_values_and_curves_also_when_zoomed(browser, tmp_path):
    with opened(browser, report(tmp_path, result_of(numbered(), frame_times=np.array([0, 2, 7.5])))) as page:
        page.select_option("#viewer-planes", "0")
        page.mouse.move(*point(page, 7, 11))
        assert text(page, "value") == "Image 529 HU\nDirect reconstruction 629 HU"
        assert text(page, "place") == "Voxel 7, 11, 3, at -25, -7, 1.5 mm LPS"
        page.mouse.click(*point(page, 7, 11))
        curve = settled(page).locator("#viewer-curve .own title").all_text_contents()
        assert curve == ["Frame 0, at 0 s: 29 HU", "Frame 1, at 2 s: 529 HU", "Frame 2, at 7.5 s: 1,029 HU"]
        for key, value in [("ArrowRight", 530), ("Shift+ArrowDown", 550), ("PageUp", 450), (",", -50)]:
            page.keyboard.press(key)
            assert text(page, "value").startswith(f"Image {value} HU")
        cursor = page.locator(f"{PANE} .cursor").bounding_box()
        assert [cursor["x"] + 22.5, cursor["y"] + 22.5] == pytest.approx(point(page, 8, 21), abs=1)

        page.select_option("#viewer-zoom", "4")
        pane, (x, y) = page.locator(PANE).bounding_box(), point(page, 8, 21)
        assert [x, y] == pytest.approx([pane["x"] + pane["width"] / 2, pane["y"] + pane["height"] / 2], abs=1)
        page.mouse.click(*point(page, 10, 20))
        assert (text(page, "place")[:13], point(page, 8, 21)) == ("Voxel 10, 20,", [x, y])
        page.select_option("#viewer-tool", "pan")
        drag(page, (x, y), (x - 90, y + 40))
        assert point(page, 8, 21) == pytest.approx([x - 90, y + 40], abs=1)


def test_the_window_the_wipe_the_overlay_and_a_region(browser, tmp_path):
    image = torch.full((1, 30, 40), 40.0)
    image[0, 15:] += 30 * torch.randn(15, 40, generator=torch.Generator().manual_seed(0))
    with opened(browser, report(tmp_path, result_of(image, (2, 1, 3)))) as page:
        assert colour(page, 30, 5) == pytest.approx([128] * 3, abs=1)
        page.click("button:text('Lung')")
        assert colour(page, 30, 5) == pytest.approx([255 * 1390 / 1500] * 3, abs=1)
        page.click("button:text('Reset')")
        page.fill("#viewer-wipe", "50")
        assert [colour(page, x, 5)[0] for x in (19, 20)] == pytest.approx([128, 191], abs=1)
        drag(page, point(page, 19.5, 5), point(page, 9.5, 5))
        assert [colour(page, x, 5)[0] for x in (9, 10)] == pytest.approx([128, 191], abs=1)
        page.select_option("#viewer-overlay", "change")
        red, _, blue = colour(page, 5, 5)
        assert blue > red + 100
        assert text(page, "legend").split("\n")[:2] == ["-80", "+80 HU"]
        drag(page, point(page, 25, 5), point(page, 30, 5))
        assert float(page.input_value("#viewer-width")) > 500

        page.select_option("#viewer-tool", "region")
        drag(page, point(page, 20, 22), point(page, 20, 28.5))
        y, x = np.ogrid[:30, :40]
        inside = image[0][np.hypot(2 * (x - 20), y - 22) <= 6.5]
        assert text(page, "region").split("\n")[:2] == [
            f"Mean ± deviation of {len(inside)} voxels",
            f"Image {round(float(inside.mean()), 1):g} ± {inside.std():.1f} HU, at most {inside.max():.0f}",
        ]


def test_the_page_scrolls_past_the_image_by_wheel_and_by_touch(browser, tmp_path):
    with opened(browser, report(tmp_path, result_of(numbered(1)[0])), has_touch=True) as page:
        x, y = point(page, 20, 20)
        page.mouse.move(x, y)
        page.mouse.wheel(0, 100)
        assert has_scrolled(page)
        assert text(page, "slice-name") == "z = 3"
        page.mouse.click(x, y)
        for slice_ in (4, 5):
            page.mouse.wheel(0, 100)
            page.wait_for_selector(f"#viewer-slice-name:text('z = {slice_}')")
        assert page.evaluate("scrollY") == 0
        page.mouse.wheel(0, 100)
        assert has_scrolled(page)
        touch = page.context.new_cdp_session(page)
        for kind, rise in [("touchStart", 0), ("touchMove", 60), ("touchMove", 120)]:
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - rise}]})
        assert has_scrolled(page)
        assert page.input_value("#viewer-level") == "40"


def test_pet_has_linked_planes_a_projection_to_click_and_links_to_its_hottest_places(browser, tmp_path):
    image = torch.full((20, 30, 40), 2000.0)
    image[15, 5, 30], image[4, 22, 10] = 23_900, 12_000
    result = result_of(image, (4, 4, 4), "Bq/mL", maps={"suv": image / 2000}, map_units="g/mL")
    with opened(browser, report(tmp_path, result, kind="pet")) as page:
        coronal, sagittal, projection = (f"#viewer-pane-{name}" for name in ("across", "along", "projection"))
        assert [letters(page, pane) for pane in (PANE, coronal, sagittal)] == ["R L A P", "R L S I", "A P S I"]
        assert page.locator("#hottest a").all_inner_texts() == ["SUVmax 11.9", "SUVmax 6"]
        assert [colour(page, *at, projection)[0] for at in ((30, 4), (10, 15))] == pytest.approx([0, 127], abs=1)
        page.mouse.click(*point(page, 10, 15, projection))
        assert text(page, "place").startswith("Voxel 10, 22, 4,")
        assert text(page, "value").endswith("SUV 6 g/mL")
        shown = [colour(page, *at)[0] for at in ((10, 22, PANE), (10, 15, coronal), (22, 15, sagittal))]
        assert shown == pytest.approx([127] * 3, abs=1)
        page.click("#hottest a")
        assert text(page, "value").startswith("Image 23,900 Bq/mL")
        page.mouse.click(*point(page, 7, 1, sagittal))
        assert text(page, "place").startswith("Voxel 30, 7, 18,")


def test_slices_that_are_no_stack_each_have_their_own_sides(browser, tmp_path):
    image = torch.zeros(3, 30, 40)
    image[:, 0, 0] = 1000
    result, affines = result_of(image), [np.eye(4) for _ in range(3)]
    for affine, (along_x, along_y) in zip(affines, [(0, 1), (2, 1), (0, 2)], strict=True):
        affine[:3, :3] = np.eye(3)[:, [along_x, along_y, 3 - along_x - along_y]] * [2, 4, 5]
    result.grid = ImageGrid(result.grid.shape, affines[0], tuple(affines))
    with opened(browser, report(tmp_path, result)) as page:
        for index, sides, corner, aspect in [
            (0, "R L A P", (0, 0), 2 / 3),
            (1, "A P S I", (0, 39), 3 / 2),
            (2, "R L S I", (0, 29), 2 / 3),
        ]:
            page.fill("#viewer-slice", f"{index}")
            assert (letters(page), colour(page, *corner)[0]) == (sides, 255)
            canvas, bar = (page.locator(f"{PANE} {name}").bounding_box() for name in ("canvas", ".scale"))
            assert canvas["width"] / canvas["height"] == pytest.approx(aspect, rel=0.01)
        assert (page.inner_text(f"{PANE} .scale"), bar["width"] / canvas["width"]) == (
            "20 mm",
            pytest.approx(0.25, 0.01),
        )
        assert page.is_hidden("#viewer-planes")


def test_each_energy_is_named_and_readable_and_back_shows_what_was_left(browser, tmp_path):
    image = torch.tensor([0.2, 0.05, 0.02])[:, None, None, None] * torch.ones(3, 3, 30, 40)
    image[..., :10, :] *= 2
    iodine = torch.full((3, 30, 40), 10.0)
    iodine[2, 20:] = 2
    result = result_of(image, units="1/mm", plain=image, maps={"iodine": iodine}, map_units="mg/mL")
    with opened(browser, report(tmp_path, result, kind="ct", energies_kev=[30, 55.5, 80])) as page:
        for frame, name in enumerate(["0, at 30 keV", "1, at 55.5 keV", "2, at 80 keV"]):
            page.fill("#viewer-frame", f"{frame}")
            assert (text(page, "frame-name"), colour(page, 5, 25)[0]) == (name, pytest.approx(128, abs=1))
        page.select_option("#viewer-layer", "Iodine")
        page.select_option("#viewer-overlay", "residual")
        page.fill("#viewer-slice", "2")
        page.goto("data:text/html,elsewhere")
        page.go_back()
        assert [page.input_value(f"#viewer-{name}") for name in ("layer", "overlay", "slice")] == [
            "Iodine",
            "residual",
            "2",
        ]
        assert [colour(page, 5, row)[0] for row in (5, 25)] == pytest.approx([255, 51], abs=1)


def test_a_failed_run_leads_to_its_places_and_fits_a_phone(browser, tmp_path):
    result = result_of(numbered(), warnings=["x" * 200], diagnostics={"prompts": 23_900.0, "fusion": None})
    spot = {"position_mm": [-100.25, -200.5, 1000.5], "voxel": [30, 6, 1], "size_mm": 4, "score": 8.0, "frame": 2}
    parts = [part("frame 2, slices 0 to 3", [0, 3], "pass", 2), part("frame 2, slice 4", [4, 4], "fail", 2)]
    result.fidelity |= {
        "verdict": "fail",
        "findings": {"residual": "Too much is unexplained."},
        "outside_training": {"pixel_mm": "The pixel_mm of 2e-05 is below the 0.5 that the network was trained for."},
        "spots": [spot],
        "spot_threshold": 5.0,
        "parts": [*parts, part("slice 5", [5, 5], "caution")],
        "worst_part": "frame 2, slice 4",
    }
    result.scores = torch.zeros_like(result.image).half()
    result.scores[2, 1, :16, 24:] = 8
    lesion = {"position_mm": [1, 2, 3], "voxel": [10, 20, 5], "size_mm": 4, "kept": 0.7, "baseline_kept": 0.9}
    sentence = "A lesion of 2.39e+04 keeps 90% with compressed_sensing."
    result.probe = {"baseline": "compressed_sensing", "sentences": [sentence], "lesions": [lesion]}
    with opened(browser, report(tmp_path, result, kind="mri_radial", settings={"slab_slices": None})) as page:

        def verdicts(name):
            return settled(page).eval_on_selector_all(f"#viewer-{name}-verdicts i", "all => all.map(i => i.className)")

        assert page.inner_text("#verdict:has(+ #viewer) h2") == "Fidelity: fail"
        assert text(page, "verdict") == "fail for frame 2, slice 4, with 20.0% of its data unexplained"
        assert verdicts("slice") == ["pass"] * 4 + ["fail", "caution"]
        assert verdicts("frame") == ["caution", "caution", "fail"]
        page.fill("#viewer-frame", "0")
        assert verdicts("slice") == [""] * 5 + ["caution"]
        page.click("a:text('Mismatch 1')")
        assert text(page, "value").startswith("Image 842 HU")
        ring = page.locator(f"{PANE} .mark").bounding_box()
        assert ring["x"] + ring["width"] / 2 == pytest.approx(point(page, 30, 6)[0], abs=1)
        page.select_option("#viewer-overlay", "scores")
        assert [colour(page, x, 6)[2] for x in (5, 30)] == pytest.approx([255, 55], abs=3)
        assert "+5 standard deviations" in text(page, "legend")
        page.click("a:text('Lesion 1')")
        assert (text(page, "slice-name"), page.inner_text(f"{PANE} .mark")) == ("z = 5", "70")
        assert page.locator(".marked .mark").all_inner_texts() == ["1", "70", "90"]
        page.click("#verdict a:text('frame 2, slice 4')")
        assert text(page, "slice-name") == "z = 4"

        words = page.inner_text("body")
        assert "A lesion of 23,900 keeps 90% with compressed sensing." in words
        assert re.findall(r"\w+_\w+|\bNone\b|\de[+-]\d", words) == []
        page.set_viewport_size({"width": 400, "height": 800})
        widths = "all => all.map(each => each.scrollWidth - each.clientWidth)"
        assert page.eval_on_selector_all("html, .listed", widths) == [0, 0, 0]


def test_a_files_text_stays_text_and_the_page_reads_without_javascript(browser, tmp_path):
    words = "</script><script>document.title = 'run'</script><!--"
    image = numbered(1)[0]
    path = report(tmp_path, result_of(image, maps={words: image}, map_units=words, warnings=[words]))
    with opened(browser, path) as page:
        assert text(page, "value").count(words) == 2
        assert page.locator("script").count() == 2
    with opened(browser, path, java_script_enabled=False) as page:
        assert page.is_hidden("#viewer")
        assert page.get_by_alt_text("Image").first.is_visible()
        assert page.get_by_role("listitem").inner_text() == words


def test_a_clinical_volume_stays_under_15_mb_and_keeps_its_failed_slice(browser, tmp_path):
    image = 40 + 30 * torch.randn(8, 512, 512, generator=torch.Generator().manual_seed(0)).repeat(15, 1, 1)
    image[:, :100], image[:, 300:340, 300:340], image[60, 300:340, 300:340] = -1000, 700, 1500
    result = result_of(image, (1, 1, 2))
    result.residual = image.abs()
    result.fidelity |= {
        "parts": [part(f"slice {z}", [z, z], "fail" if z == 60 else "pass") for z in range(120)],
        "worst_part": "slice 60",
    }
    path = report(tmp_path, result)
    assert path.stat().st_size < 15e6
    with opened(browser, path) as page:
        page.mouse.click(*point(page, 320, 320))
        assert int(re.match(r"Image ≈ ([\d,]+) HU", text(page, "value"))[1].replace(",", "")) == pytest.approx(
            1500, abs=20
        )
        assert colour(page, 320, 10, "#viewer-pane-across")[0] == 255
        page.mouse.click(*point(page, 150, 250))
        page.fill("#viewer-diameter", "60")
        assert [*map(float, re.search(r"Image ≈ (\S+) ± (\S+)", text(page, "region")).groups())] == pytest.approx(
            [40, 30], abs=2
        )
        assert "of 120 fit in this page" in page.inner_text("#viewer .pictures")


def test_a_batch_has_an_index_that_its_reports_link_to_and_the_users_own_is_kept(browser, tmp_path):
    (scans := tmp_path / "scans").mkdir()
    (out := tmp_path / "out").mkdir()
    (out / "index.html").write_text("mine")
    for name in ("a %1 <b>", "plain"):
        describe(scans, full_kspace((32, 24), 4), name=name)
    (scans / "broken.yaml").write_text("kind: mri\ndata: missing.npy")
    options = ["--output_dir", str(out), "--method", "zero_filled"]
    main(["run", "acs", str(scans / "a %1 <b>.yaml"), *options])
    assert "All scans" not in (out / "a %1 <b>" / "report.html").read_text("utf-8")
    with pytest.raises(SystemExit):  # The batch finds that one up to date.
        main(["run", "acs", str(scans), *options])
    assert (out / "index.html").read_text() == "mine"
    with opened(browser, out / "index_2.html") as page:
        assert "broken.yaml" in page.get_by_role("listitem").inner_text()
        assert page.locator(".pass").count() == 2
        assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [24, 24]
        page.get_by_role("link", name="a %1 <b>").click()
        assert page.get_by_role("heading", level=1).inner_text() == "a %1 <b>.yaml"
        page.get_by_role("link", name="All scans").click()
        assert page.get_by_role("heading", level=1).inner_text() == "3 scans"
