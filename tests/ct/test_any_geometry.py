"""A geometry for each view, regions, crops, missing angles, and the files of micro-CT."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
import zarr
from scipy.spatial.transform import Rotation

from ct_helpers import described
from helpers import DEEP_IR, error, read_nifti, run_config
from hybrid_recon import InputError, load_scan, reconstruct
from xray_helpers import ELLIPSOIDS, FAN, PARALLEL, describe_ct, exact_sinogram, line_integrals_along, voxelised

BODY = [((0, 0, 0), (24, 20, 9), 0.02), ((8, -5, 2), (6, 6, 4), 0.01)]
ROWS, COLUMNS, IMAGE = 30, 64, {"shape": [40, 40, 18], "voxel_mm": [1.4, 1.4, 1.4]}
AXES = ["view", "row", "column"]


def orbit(kind, views=48):
    """ASTRA's vectors (view, source or middle or column or row, xyz)."""
    turn = np.linspace(0, 2 * np.pi, views, endpoint=False)
    if kind == "tomosynthesis":
        source = np.column_stack([np.linspace(-110, 110, views), np.full(views, -200), np.zeros(views)])
        return np.stack(
            [source, *np.broadcast_to(np.array([[0, 26, 0], [1.7, 0, 0], [0, 0, 1.3]])[:, None], (3, views, 3))], 1
        )
    upright = np.tile(np.array([[0, -150, 0], [0, 75, 0], [1.6, 0, 0], [0, 0, 1.6]], float), (views, 1, 1))
    if kind == "yawed":
        upright[:, 2:] = Rotation.from_euler("zy", [12, 3], degrees=True).apply(upright[0, 2:])
    if kind == "C-arm":
        upright[:, 0, 1] *= 1 + 0.15 * np.cos(2 * turn)
    tilt = 0.1 * np.sin(2 * turn) * (kind == "C-arm")
    return np.einsum("vij,vkj->vki", Rotation.from_euler("xz", np.column_stack([tilt, turn])).as_matrix(), upright)


def shadows(vectors):
    source, middle, column, row = (each[:, None, None] for each in vectors.swapaxes(0, 1))
    pixels = (
        middle
        + (np.arange(COLUMNS)[:, None] - COLUMNS / 2 + 0.5) * column
        + (np.arange(ROWS)[:, None, None] - ROWS / 2 + 0.5) * row
    )
    directions = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
    return line_integrals_along(np.broadcast_to(source, pixels.shape), directions, BODY)


def posed(folder, vectors, key="vectors", **keys):
    table = vectors.reshape(-1, 12)
    if key == "matrices":
        source, middle, column, row = vectors.swapaxes(0, 1)
        inverse = np.linalg.inv(
            np.stack([column, row, middle - (COLUMNS - 1) / 2 * column - (ROWS - 1) / 2 * row - source], -1)
        )
        table = -3 * np.concatenate([inverse, -inverse @ source[..., None]], 2)
    np.save(folder / "orbit.npy", table)
    np.save(folder / "data.npy", shadows(vectors))
    return load_scan(
        described(folder, data="data.npy", axes=AXES, geometry={key: "orbit.npy"}, **({"image": IMAGE} | keys))
    )


@pytest.mark.parametrize("key", ["vectors", "matrices"])
@pytest.mark.parametrize("kind", ["circle", "yawed", "C-arm", "tomosynthesis"])
def test_the_operator_explains_exact_shadows(tmp_path, kind, key):
    scan = posed(tmp_path, orbit(kind), key, corrections=False, image={"shape": [80, 80, 36], "voxel_mm": [0.7] * 3})
    predicted = scan.operator(torch.from_numpy(voxelised(scan.geometry, BODY)))
    seen = torch.ones_like(predicted, dtype=torch.bool) if scan.measured is None else scan.measured[0]
    assert error(predicted[seen], scan.data[seen]) < 0.035
    assert any("resampled" in warning for warning in scan.warnings) == (kind != "circle")
    assert (scan.geometry.source_scale is None) == (kind in ("circle", "yawed"))


@pytest.mark.parametrize(
    ("bundle", "method"),
    [
        ("deep_ir", "fbp"),
        ("deep_ir", "deep_ir"),
        ("pd_unet", "pd_unet"),
        ("pd_unet", "bilinear_fbp"),
        ("dir_pcct", "dir_pcct"),
    ],
)
@pytest.mark.slow
def test_each_bundle_reconstructs_a_c_arm(tmp_path, bundle, method):
    scan = posed(tmp_path, orbit("C-arm"), views=[0, 47], columns=[1, 63])
    image, truth = reconstruct(scan, bundle, method=method).image, voxelised(scan.geometry, BODY)
    assert error(image, truth) < 0.2
    assert float(image[truth == np.float32(0.02)].median()) == pytest.approx(0.02, rel=0.04)


def test_a_geometry_that_cannot_be_followed_is_refused(tmp_path):
    with pytest.raises(InputError, match="about z"):
        posed(tmp_path, orbit("circle")[..., [0, 2, 1]] + [0, 1e-3, 0])


@pytest.mark.slow
def test_missing_angles_get_a_caution_and_no_network(tmp_path):
    path = describe_ct(tmp_path, replace(FAN, angles_deg=np.arange(30) * 3.0, image_shape=(*FAN.image_shape[:2], 1)))
    own, peer, plain = (
        reconstruct(path, bundle, method=method)
        for bundle, method in (("deep_ir", None), ("pd_unet", "tv"), ("deep_ir", "fbp"))
    )
    assert error(own.image, peer.image) < 0.01
    assert own.fidelity["verdict"] == "caution"
    assert "about 44° from x toward y" in plain.fidelity["cautions"][0]


@pytest.mark.slow
def test_a_region_has_the_whole_images_values(tmp_path):
    (x, y, _), _, _ = ELLIPSOIDS[1]
    whole = reconstruct(describe_ct(tmp_path, PARALLEL, image={}), "deep_ir")
    size, index = whole.grid.voxel_mm[0], np.rint(whole.grid.voxel_at((x, y, 0))[:2]).astype(int)
    image = {
        "shape": [25, 13],
        "voxel_mm": [size / 3] * 2,
        "centre_mm": whole.grid.position_of((*index, 0))[:2].tolist(),
    }
    part = reconstruct(describe_ct(tmp_path, PARALLEL, image=image), "deep_ir", probe=True)
    assert (
        error(part.image[:, ::3, ::3], whole.image[:, index[1] - 2 : index[1] + 3, index[0] - 4 : index[0] + 5]) < 1e-3
    )
    assert part.grid.position_of((12, 6, 0))[:2] == pytest.approx(image["centre_mm"])
    with pytest.raises(InputError, match="beyond the scan's field"):
        load_scan(describe_ct(tmp_path, PARALLEL, image=image | {"centre_mm": [500, 0]}))


def test_a_crop_of_columns_and_views_keeps_each_ray_in_its_place(tmp_path):
    scan = load_scan(describe_ct(tmp_path, FAN, columns=[7, FAN.columns - 2], views="3:70", corrections=False))
    assert scan.data.shape[::2] == (67, FAN.columns - 9)
    assert error(scan.data, exact_sinogram(scan.geometry)) < 1e-5
    assert scan.accounts[0].counts()["left_out"] == {"not among `views`": len(FAN.angles_deg) - 67}


@pytest.mark.parametrize("numbered", [False, True])
def test_binary_frames(tmp_path, numbered):
    lines = exact_sinogram(PARALLEL)
    counts = np.rint(5e4 * np.exp(-lines)).astype(">u2")
    for index, frames in enumerate(counts if numbered else [counts]):
        (tmp_path / f"p{index}.raw").write_bytes(b"head" + frames.tobytes())
    (tmp_path / "flat.raw").write_bytes(b"head" + np.full((3, *lines.shape[1:]), 5e4, ">u2").tobytes())
    binary = {"type": "uint16", "frame": list(lines.shape[1:]), "byte_order": "big", "header_bytes": 4}
    keys = {"data": "p*.raw" if numbered else "p0.raw", "photons": "flat.raw", "values": "counts", "corrections": False}
    assert error(load_scan(describe_ct(tmp_path, PARALLEL, binary=binary, **keys)).data, lines) < 1e-3
    with pytest.raises(InputError, match="whole frames of"):
        load_scan(describe_ct(tmp_path, PARALLEL, binary=binary | {"header_bytes": 0}, **keys))


@pytest.mark.slow
def test_tiff_and_zarr_are_read_back_and_replace_each_other(tmp_path):
    path, out = describe_ct(tmp_path, PARALLEL), tmp_path / "out/scan"
    run_config(
        DEEP_IR, "inference.json", input=str(path), output_dir=str(out.parent), method="fbp", output_format="zarr"
    )
    image, store = read_nifti(out / "image.nii.gz"), zarr.open_group(out / "image.ome.zarr", mode="r")
    assert np.array_equal(store["0"][0], image)
    scale = store.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"]
    assert scale[:0:-1] == pytest.approx(PARALLEL.voxel_mm)
    run_config(
        DEEP_IR, "inference.json", input=str(path), output_dir=str(out.parent), method="fbp", output_format="tiff"
    )
    assert not (out / "image.ome.zarr").exists()
    sitk = pytest.importorskip("SimpleITK").ReadImage(out / "image.ome.tif")
    assert sitk.GetSpacing()[:2] == pytest.approx(PARALLEL.voxel_mm[:2])
    assert np.array_equal(tifffile.imread(out / "image.ome.tif").reshape(image.shape), image)
