"""Long helical scans: their slabs, and the DICOM-CT-PD format."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch

from ct_helpers import write_series
from helpers import error, read_nifti
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.ct.parts import cut_into_parts, cut_into_slabs
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.operators import XrayProjector, fbp
from xray_helpers import CONE, describe_ct, exact_sinogram, voxelised

COARSE = replace(CONE, detector="arc", voxel_mm=(2, 2, 2), columns=56, column_mm=2.4, rows=6, row_mm=2.4)


def helix(turns, feed=8, step=6):
    geometry = replace(COARSE, angles_deg=np.arange(0, 360 * turns, step), image_shape=(32, 28, 4 * turns - 4))
    return geometry.helical(feed)


def test_slabs_do_not_grow_with_the_scan_and_cover_each_slice_once():
    largest = []
    for turns in (40, 400):
        parts, total = list(cut_into_parts(helix(turns))), np.zeros(4 * turns - 4)
        for part in parts:
            total[part.target] += part.weights
        assert total == pytest.approx(1)
        largest.append(max(len(part.views) * part.geometry.image_shape[2] for part in parts))
    assert largest[1] < 1.3 * largest[0]


@pytest.mark.parametrize("feed", [24, -24])
def test_a_narrowed_slab_holds_every_ray_through_its_slices_and_none_that_leaves_it(feed):
    geometry = replace(helix(4), rows=18, image_shape=(32, 32, 12)).helical(feed)
    (wide,), (narrow,) = cut_into_parts(geometry), cut_into_slabs(geometry, 48)
    slices, low = narrow.geometry.image_shape[2], wide.kept.start - narrow.kept.start
    assert slices < 0.7 * wide.geometry.image_shape[2]
    disc = torch.hypot(*torch.meshgrid([torch.arange(32) - 15.5] * 2, indexing="ij")) < 15
    x, project = torch.rand(wide.geometry.image_shape[::-1]) * disc, XrayProjector(wide.geometry)
    own = XrayProjector(narrow.geometry)(x[low : low + slices])
    assert error(own[narrow.held], project(x)[narrow.held]) < 1e-3 < error(own, project(x))
    x[: wide.kept.start] = x[wide.kept.stop :] = 0
    assert not project(x)[~narrow.held].any()


@pytest.mark.parametrize(("method", "feed"), [("fbp", 8), ("fbp", -8), ("tv", 8)])
@pytest.mark.slow
def test_no_seam_shows_between_slabs(method, feed):
    geometry, body = helix(16, feed), [((0, 0, 0), (28, 24, 200), 0.02), ((12, -9, 0), (8, 6, 50), 0.02)]
    scan = CtScan(torch.from_numpy(exact_sinogram(geometry, body))[None], geometry)
    assert len(list(cut_into_parts(geometry))) == 2
    image, truth = reconstruct(scan, "pd_unet", method=method, tv_iterations=15).image, voxelised(geometry, body)
    errors = [error(*pair) for pair in zip(image, truth, strict=True)]
    assert max(errors[24:34]) < 1.15 * max(errors[14:22] + errors[38:46]) < 0.12
    if method == "fbp":
        assert error(image, fbp(scan.data, geometry)) < 0.01


@pytest.mark.slow
def test_slices_that_no_view_reaches_stay_empty():
    geometry = replace(helix(3), image_shape=(32, 28, 300))
    image = reconstruct(
        CtScan(torch.from_numpy(exact_sinogram(geometry))[None], geometry), "pd_unet", method="fbp"
    ).image
    assert not image[:100].any()
    assert error(image[148:152], voxelised(geometry)[148:152]) < 0.1


@pytest.mark.parametrize(
    ("options", "warnings"),
    [({}, 0), ({"flying": True, "implicit": False}, 1), ({"water": "0.2"}, 1), ({"maker": "GE MEDICAL SYSTEMS"}, 0)],
)
@pytest.mark.slow
def test_a_series_gives_hounsfield_units_the_right_way_round(tmp_path, options, warnings):
    write_series(tmp_path / "views", **options)
    (tmp_path / "scan.yaml").write_text("{kind: ct, data: views, image: {shape: [32, 28, 8], voxel_mm: [2, 2, 2]}}")
    assert find_scans(tmp_path) == [tmp_path / "scan.yaml"]
    scan, truth = load_scan(tmp_path / "scan.yaml"), voxelised(replace(COARSE, image_shape=(32, 28, 8)))
    assert error(scan.data, exact_sinogram(scan.geometry)) < (0.02 if "flying" in options else 1e-3)
    assert error(reconstruct(scan, "pd_unet", method="fbp").image + 1000, truth * 50_000) < 0.1
    assert len(scan.warnings) == warnings
    assert scan.noise[0].photons[[0, 0, 7], 0, [0, 55, 55]].tolist() == [1055, 1000, 1007]


@pytest.mark.parametrize("bundle", ["pd_unet", "deep_ir"])
@pytest.mark.slow
def test_axial_steps(tmp_path, bundle):
    scan = load_scan(write_series(tmp_path / "views", step=7.2))
    image, truth = reconstruct(scan, bundle, method="fbp", window="ram-lak").image, voxelised(scan.geometry)
    assert len(image) >= 14
    assert (
        max(error(*pair) for pair in zip((image + 1000)[:, 8:-8, 8:-8], 50_000 * truth[:, 8:-8, 8:-8], strict=True))
        < 0.12
    )


def test_rows_and_binning_of_a_series(tmp_path):
    write_series(tmp_path / "views", views=90)
    (tmp_path / "scan.yaml").write_text("{kind: ct, data: views, rows: [0, 4], binning: 2}")
    scan = load_scan(tmp_path / "scan.yaml")
    assert scan.summary()["detector"] == [28, 2]
    assert error(scan.data, exact_sinogram(scan.geometry)) < 0.04


@pytest.mark.slow
def test_the_ends_of_a_helix_are_left_out_or_marked(tmp_path):
    geometry, water = helix(3), [((0, 0, 0), (28, 28, 1e4), 0.02)]
    for image in (None, {"shape": [32, 32, 20], "voxel_mm": [2, 2, 2]}):
        keys = {"image": image, "water_per_mm": 0.02}
        path = describe_ct(tmp_path, geometry, exact_sinogram(geometry, water), {"feed_mm_per_turn": 8}, **keys)
        result = reconstruct(path, "deep_ir", method="fbp")
        middle = np.s_[:, (half := result.image.shape[1] // 2) - 6 : half + 6, half - 6 : half + 6]
        if image is None:
            assert (len(result.image) >= 14, result.covered, result.warnings) == (True, None, [])
            assert result.image[middle].mean((1, 2)).abs().max() < 10
        else:
            assert result.image[middle][result.covered[middle]].abs().max() < 120
            assert result.covered[5:15][middle].all()
            assert result.image[0, half, half] < -300
            assert any("covered.nii.gz" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_folder_is_one_scan_and_keeps_its_z(tmp_path):
    series = write_series(tmp_path / "1.000-full dose")
    assert find_scans(series) == find_scans(tmp_path) == [series]
    main(["run", "pd_unet", str(series), "--method", "fbp", "--output_dir", str(tmp_path / "out")])
    path = tmp_path / "out" / "1.000-full dose" / "image.nii.gz"
    insert = np.argwhere(read_nifti(path).T > 600).mean(0)
    assert nibabel.affines.apply_affine(nibabel.load(path).affine, insert) == pytest.approx([-12, 9, -298], abs=0.5)


def test_faulty_series_name_the_file_and_the_cause(tmp_path):
    with pytest.raises(InputError, match="spherical detector"):
        load_scan(write_series(tmp_path / "a", views=9, shape="SPHERICAL"))
    series = write_series(tmp_path / "b", views=9)
    (series / "3.dcm").write_bytes((series / "3.dcm").read_bytes()[:-50])
    with pytest.raises(InputError, match=r"3\.dcm: is damaged"):
        load_scan(series)
    (tmp_path / "a" / "1.dcm").replace(series / "3.dcm")
    with pytest.raises(InputError, match="2 DICOM series"):
        load_scan(series / "0.dcm")
