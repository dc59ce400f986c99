"""What a report is made from. `test_viewer.py` reads reports in a browser."""

import numpy as np
import pytest
import torch

from hybrid_recon.app.report import viewer
from hybrid_recon.app.report.index import NO_INDEX, write_index
from hybrid_recon.app.report.uptake import hottest_places
from hybrid_recon.app.report.views import View
from hybrid_recon.app.report.words import fact, in_plain_words, number, prose
from hybrid_recon.core.grid import ImageGrid
from reports import numbered, part, record_of, result_of


def data_of(result, **options):
    return viewer.viewer_data(record_of(result, **options), result)


def test_a_single_plane_along_x_is_one_sagittal_slice_with_the_head_up():
    data = data_of(result_of(torch.rand(20, 30, 1)))
    (view,) = data["slice_views"]
    assert (view["name"], view["letters"], view["flips"]) == ("Sagittal", ("A", "P", "S", "I"), (False, True))
    assert (data["slices"], data["side_views"]) == ([0], [])


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1), (1, -1, 1)])
def test_however_the_voxels_are_stored_the_patient_faces_the_reader_as_usual(order, signs):
    grid = ImageGrid.placed((3, 4, 5), np.eye(3)[:, order] * signs, np.array([1, 1.5, 2]), np.zeros(3))
    positions = np.array([grid.position_of(voxel[::-1]) for voxel in np.ndindex(5, 4, 3)]).reshape(5, 4, 3, 3)
    usual = {"Axial": [(1, 0, 0), (0, 1, 0)], "Coronal": [(1, 0, 0), (0, 0, -1)], "Sagittal": [(0, 1, 0), (0, 0, -1)]}
    for view in (View.of(grid, normal) for normal in range(3)):
        shown = np.stack([view.cut(positions[..., axis], 0) for axis in range(3)], -1)
        assert [tuple(shown[0, 1] - shown[0, 0]), tuple(shown[1, 0] - shown[0, 0])] == usual.pop(view.name)


def test_an_oblique_plane_has_two_letters():
    steps = np.array([[1, 0, 0], [0, 0.8, -0.6], [0, 0.6, 0.8]])
    view = View.of(ImageGrid.placed((4, 4, 4), steps, np.zeros(3), np.zeros(3)), 2)
    assert (view.name, view.letters) == ("Axial, oblique", ("R", "L", "AI", "PS"))


def test_a_large_organ_is_one_hot_place_and_a_cold_one_is_none():
    image = 1 + 0.05 * torch.rand(20, 50, 50, generator=torch.Generator().manual_seed(0))
    image[2:12, 2:20, 2:20] *= 6
    image[15, 30, 40], image[5:9, 30:40, 5:15] = 3, 0
    organ, lesion = hottest_places(result_of(image, (4, 4, 4), maps={"suv": image / 2}))
    assert organ["value"] == image.max()
    assert (lesion["voxel"], lesion["suv"]) == ([40, 30, 15], 1.5)
    assert hottest_places(result_of(0 * image)) == []


def test_a_frame_is_compared_only_with_its_own_direct_image():
    series = numbered()
    data = data_of(result := result_of(series, plain=series.mean(0).expand_as(series), frame_seconds=2.0))
    assert (data["comparable"], data["layers"][1]["name"]) == (False, "Direct reconstruction over all frames")
    result.plain_frames = series
    image, direct = (data := data_of(result))["layers"]
    assert (data["comparable"], direct["pictures"]) == (True, image["pictures"])


def test_frames_in_time_share_a_window_and_echoes_do_not():
    image = torch.tensor([4.0, 1.0])[:, None, None, None] * torch.ones(2, 1, 16, 16)
    assert data_of(result_of(image, units="", frame_seconds=2.0))["layers"][0]["windows"] == [(0, 4)]
    echoes = data_of(result_of(image, units="", acquisition={"EchoTime": [5, 20]}))
    assert (echoes["layers"][0]["windows"], echoes["frame_names"][1]) == ([(0, 4), (0, 1)], "1, echo time 20 ms")


def test_a_bin_given_by_its_spectrum_is_named_by_its_mean_energy():
    spectra = np.zeros((2, 100))
    spectra[0, [29, 39]], spectra[1, 69] = 0.5, 1
    data = data_of(result_of(numbered(2)), kind="ct", spectra=spectra)
    assert data["frame_names"] == ["0, at 35 keV", "1, at 70 keV"]


def test_a_page_that_leaves_slices_out_keeps_the_failed_ones(monkeypatch):
    monkeypatch.setattr(viewer, "_MOST_EXACT_VALUES", 0)
    monkeypatch.setattr(viewer, "_MOST_CHARACTERS", 20_000)
    result = result_of(numbered(1, 60)[0])
    usual = data_of(result)["slices"]
    result.fidelity["parts"] = [part(f"slice {z}", [z, z], "fail" if z < 2 else "pass") for z in range(60)]
    held = data_of(result)["slices"]
    assert (held[:2], len(held)) == ([0, 1], len(usual))
    assert usual[0] > 1


def test_the_index_says_why_in_words_and_touches_a_linked_report_once(tmp_path):
    (folder := tmp_path / "scan").mkdir()
    (page := folder / "report.html").write_text(NO_INDEX)
    fidelity = {"verdict": "fail", "findings": {"a": "It is bad. Look."}, "outside_training": {"count_noise": "."}}
    index = write_index(tmp_path, {folder: {"fidelity": fidelity}}, [])
    assert "It is bad. Outside the training: count noise." in index.read_text("utf-8")
    first = page.stat().st_ino
    assert write_index(tmp_path, {folder: {"fidelity": fidelity}}, []) == index
    assert (page.stat().st_ino, page.read_text("utf-8").count("../index.html")) == (first, 1)


def test_numbers_and_keys_in_words():
    numbers = [23_900.4, 0.02391, -0.0, 999.99, 2.39e-9, 5]
    assert [*map(number, numbers)] == ["23,900", "0.02391", "0", "1000", "2.39 × 10⁻⁹", "5"]
    keys = ["half_life_s", "water_per_mm", "osem_denoiser"]
    assert [*map(in_plain_words, keys)] == ["half life (s)", "water per mm", "OSEM denoiser"]
    assert [fact([2, 3.5], "voxel_mm"), fact([2, 3.5], "frames"), fact("my_scan.h5")] == [
        "2 × 3.5",
        "2, 3.5",
        "my_scan.h5",
    ]
    assert prose("dose_1e+04.h5 and 1e+04.h5 have 1e+04.") == "dose_1e+04.h5 and 1e+04.h5 have 10,000."
