"""The report's viewer and a batch's index, in a browser."""

import re

import numpy as np
import pytest
import torch

from browser import chromium, needs_chromium, opened
from helpers import describe, full_kspace
from hybrid_recon import Reconstruction, load_scan
from hybrid_recon.app.cli import main
from hybrid_recon.app.report.page import make_record, render_report
from hybrid_recon.app.report.viewer import viewer_data
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.evaluation.fidelity import judge


def in_a_browser(test):
    return needs_chromium(pytest.mark.slow(test))


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def result_of(image, voxel_mm=(2, 2, 3), units="HU", **facts):
    """Its direct reconstruction is 100 brighter."""
    grid = ImageGrid.centred(image.shape[:-4:-1], voxel_mm)
    result = Reconstruction(image, grid, image + 100, torch.zeros_like(image), units=units, **facts)
    result.fidelity = judge(result, 0.1, {}, None)
    return result


def numbered(frames=3, slices=6):
    """Each voxel tells where it is."""
    frame, z, y, x = torch.meshgrid(*map(torch.arange, (frames, slices, 30, 40)), indexing="ij")
    return (500 * frame + 100 * z - 300 + x + 2 * y).float()


def report(folder, result):
    scan = load_scan(describe(folder, full_kspace((16, 16), 1)))
    record = make_record(None, scan, result, {"name": "b", "version": "0"}, {"method": "m", "verify": False}, {})
    (path := folder / "report.html").write_text(render_report(record, result), "utf-8")
    return path


def reading(page, x, y, size=(40, 30)):
    """The text beside the viewer, with the cursor on that pixel."""
    page.locator("#viewer-stage").scroll_into_view_if_needed()
    box = page.locator("#viewer-canvas").bounding_box()
    page.mouse.move(box["x"] + box["width"] * (x + 0.5) / size[0], box["y"] + box["height"] * (y + 0.5) / size[1])
    return page.locator("#viewer-value").inner_text()


def colour(page, x, y):
    page.evaluate("update()")
    return page.evaluate(f"[...part('canvas').getContext('2d').getImageData({x}, {y}, 1, 1).data].slice(0, 3)")


@in_a_browser
def test_slices_and_frames_scroll_and_the_cursor_reads_true_values(browser, tmp_path):
    with opened(browser, report(tmp_path, result_of(numbered()))) as page:
        assert reading(page, 7, 11) == "x = 7, y = 11\nImage 529 HU\nDirect reconstruction 629 HU"
        page.mouse.wheel(0, 100)
        page.get_by_text("Image 629 HU").wait_for()
        assert page.locator("#viewer-slice-name").inner_text() == "z = 4"
        page.locator("#viewer-stage").press("ArrowLeft")
        page.get_by_text("Image 129 HU").wait_for()


@in_a_browser
def test_the_window_the_wipe_and_the_overlay_change_the_pixels(browser, tmp_path):
    with opened(browser, report(tmp_path, result_of(torch.full((1, 30, 40), 40.0)))) as page:
        assert colour(page, 30, 5) == pytest.approx([128] * 3, abs=1)
        page.get_by_role("button", name="Lung").click()
        assert colour(page, 30, 5) == pytest.approx([255 * 1390 / 1500] * 3, abs=1)
        page.get_by_role("button", name="Reset").click()
        page.locator("#viewer-wipe").fill("50")
        assert [colour(page, x, 5)[0] for x in (19, 20)] == pytest.approx([128, 191], abs=1)
        page.locator("#viewer-overlay").select_option("change")
        red, _, blue = colour(page, 5, 5)
        assert blue > red + 100
        assert page.locator("#viewer-slice").is_hidden()


@in_a_browser
def test_the_letters_and_the_scale_bar_follow_the_grid(browser, tmp_path):
    result = result_of(numbered(1)[0])
    sagittal = np.array([[0, 0, 3], [2, 0, 0], [0, -4, 0]], float)
    result.grid = ImageGrid.placed(result.grid.shape, sagittal, np.zeros(3), np.zeros(3))
    with opened(browser, report(tmp_path, result)) as page:
        page.locator("#viewer").wait_for()
        letters = [page.locator(f"#viewer-{side}").inner_text() for side in ("left", "right", "top", "bottom")]
        canvas, bar = (page.locator(f"#viewer-{name}").bounding_box() for name in ("canvas", "scale"))
        assert letters == ["A", "P", "S", "I"]
        assert canvas["width"] / canvas["height"] == pytest.approx(80 / 120, rel=0.01)
        assert page.locator("#viewer-scale").inner_text() == "20 mm"
        assert bar["width"] / canvas["width"] == pytest.approx(20 / 80, rel=0.01)


@in_a_browser
def test_a_files_text_stays_text_and_the_page_reads_without_javascript(browser, tmp_path):
    text = "</script><script>document.title = 'run'</script><!--"
    image = numbered(1)[0]
    path = report(tmp_path, result_of(image, maps={text: image}, map_units=text, warnings=[text]))
    with opened(browser, path) as page:
        page.locator("#viewer-layer").select_option(f"Map: {text}")
        page.evaluate("update()")
        assert reading(page, 10, 10).count(text) == 2
        assert page.locator("script").count() == 2
    with opened(browser, path, java_script_enabled=False) as page:
        assert page.locator("#viewer").is_hidden()
        assert page.get_by_alt_text("Image").first.is_visible()
        assert page.get_by_role("listitem").inner_text() == text


@in_a_browser
def test_a_clinical_volume_stays_under_15_mb_and_says_what_it_left_out(browser, tmp_path):
    image = 40 + 30 * torch.randn(120, 512, 512, generator=torch.Generator().manual_seed(0))
    image[:, :100], image[:, 300:340, 300:340] = -1000, 700
    result = result_of(image)
    result.residual = image.abs().roll(1, 0)
    path = report(tmp_path, result)
    assert path.stat().st_size < 15e6
    with opened(browser, path) as page:
        assert int(re.search(r"Image ≈ (\d+) HU", reading(page, 320, 320, (512, 512)))[1]) == pytest.approx(700, abs=15)
        assert "Only some of the slices" in page.locator("#viewer-controls").inner_text()


def test_a_single_plane_along_x_is_shown_as_one_slice():
    data = viewer_data(result_of(torch.rand(20, 30, 1)))
    assert (data["axes"], data["size"], data["letters"]) == (["y", "z", "x"], (30, 20), [("A", "P"), ("I", "S")])


@in_a_browser
def test_a_batch_has_an_index_and_the_users_own_is_kept(browser, tmp_path):
    (scans := tmp_path / "scans").mkdir()
    (out := tmp_path / "out").mkdir()
    (out / "index.html").write_text("mine")
    for name in ("a %1 <b>", "plain"):
        describe(scans, full_kspace((32, 24), 4), name=name)
    (scans / "broken.yaml").write_text("kind: mri\ndata: missing.npy")
    for _ in range(2):  # The second run finds both up to date.
        with pytest.raises(SystemExit):
            main(["run", "acs", str(scans), "--output_dir", str(out), "--method", "zero_filled"])
    assert sorted(path.name for path in out.glob("*.html")) == ["index.html", "index_2.html"]
    assert (out / "index.html").read_text() == "mine"
    with opened(browser, out / "index_2.html") as page:
        assert "broken.yaml" in page.get_by_role("listitem").inner_text()
        assert page.locator(".pass").count() == 2
        assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [24, 24]
        page.get_by_role("link", name="a %1 <b>").click()
        assert page.get_by_role("heading", level=1).inner_text() == "a %1 <b>.yaml"


@in_a_browser
def test_a_listed_peak_leads_to_its_place_and_the_maps_are_overlays(browser, tmp_path):
    result = result_of(numbered())
    spot = {"position_mm": [1, 2, 3], "voxel": [30, 6, 1], "size_mm": 4, "score": 8.0, "frame": 2}
    result.fidelity |= {"spots": [spot], "spot_threshold": 5.0}
    result.scores = torch.zeros_like(result.image).half()
    result.scores[2, 1, :16, 24:] = 8
    lesion = {"voxel": [10, 20, 5], "size_mm": 4, "kept": 0.7, "baseline_kept": 0.9}
    result.probe = {"baseline": "tv", "sentences": ["It keeps most."], "lesions": [lesion]}
    with opened(browser, report(tmp_path, result)) as page:
        page.locator("#viewer").wait_for()
        assert page.locator("#viewer .mark").count() == 0
        page.get_by_role("link", name="Peak 1").click()
        page.get_by_text("x = 30, y = 6\nImage 842 HU").wait_for()
        canvas, ring = (page.locator(name).bounding_box() for name in ("#viewer-canvas", "#viewer .mark"))
        assert (ring["x"] + ring["width"] / 2 - canvas["x"]) / canvas["width"] == pytest.approx(30.5 / 40, abs=0.01)
        page.locator("#viewer-overlay").select_option("scores")
        assert [colour(page, x, 6)[2] for x in (5, 30)] == pytest.approx([255, 55], abs=3)
        page.locator("#viewer-overlay").select_option("probe")
        page.locator("#viewer .mark").get_by_text("70").wait_for()
        assert page.locator("#viewer-slice-name").inner_text() == "z = 5"
        assert page.locator(".marked .mark").all_inner_texts() == ["1", "70", "90"]
