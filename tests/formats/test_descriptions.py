"""Scan descriptions and the bare arrays that they name."""

import itertools
import json

import h5py
import itk
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from helpers import describe, error, full_kspace, line_mask, rss, volume_kspace
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.formats.cfl import write_cfl

KSPACE = full_kspace((32, 24), 4)
CLEAN = "format: 1\nkind: mri\ndata: raw/k.npy\naxes: [coil, ky, kx]\nimage:\n  voxel_mm: [0.5, 0.5, 10]\n"


def loaded(path):
    return load_scan(path).data.numpy()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw").mkdir()
    np.save(tmp_path / "raw" / "k.npy", KSPACE)
    return tmp_path


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_axis_order(tmp_path, order):
    mask = line_mask((32, 24), centre=8)
    stored_mask = mask if order.index(1) < order.index(2) else mask.T
    path = describe(
        tmp_path, KSPACE.transpose(order), np.array(["coil", "ky", "kx"])[[*order]].tolist(), mask=stored_mask
    )
    assert np.array_equal(loaded(path)[0], KSPACE * mask)


@pytest.mark.parametrize("shape", [(32,), (32, 1), (1, 32, 1), (32, 24), (1, 32, 24), (4, 32, 24)])
def test_a_mask_may_leave_axes_out(tmp_path, shape):
    lines = line_mask((32, 1), centre=8)
    mask = lines[:, 0] if shape == (32,) else np.broadcast_to(lines, shape).copy()
    assert np.array_equal(loaded(describe(tmp_path, KSPACE, mask=mask))[0], KSPACE * lines)


def test_axes_of_length_one_may_be_left_out(tmp_path):
    assert np.array_equal(loaded(describe(tmp_path, KSPACE[None, :, None]))[0], KSPACE)
    assert np.array_equal(loaded(describe(tmp_path, KSPACE[0], ["ky", "kx"]))[0], KSPACE[:1])


def save_hdf5(path, array, name="group/k"):
    with h5py.File(path, "w") as file:
        file[name] = array


def save_mat73(path):
    save_hdf5(path, np.rec.fromarrays([KSPACE.real.T, KSPACE.imag.T], names="real,imag"), "k")


WRITERS = {
    "k.npy": lambda path: np.save(path, np.asfortranarray(KSPACE).astype(">c16")),
    "k.npz:k": lambda path: np.savez_compressed(path, k=KSPACE, other=[1]),
    "k.h5:/group/k": lambda path: save_hdf5(path, KSPACE),
    "k.mat:k": lambda path: scipy.io.savemat(path, {"k": KSPACE, "other": 1}),
    "k73.mat:k": save_mat73,
    "k.cfl": lambda path: write_cfl(path, KSPACE),
    "k.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(KSPACE, np.eye(4)), path),
    "k.tiff": lambda path: tifffile.imwrite(path, KSPACE, photometric="minisblack"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container(tmp_path, name):
    WRITERS[name](tmp_path / name.split(":")[0])
    assert np.array_equal(loaded(describe(tmp_path, name))[0], KSPACE)


@pytest.mark.parametrize("name", ["mask.mha", "mask.nrrd"])
@pytest.mark.slow
def test_itk_containers(tmp_path, name):
    mask = line_mask((32, 24), centre=8)
    itk.imwrite(itk.image_from_array(mask.astype(np.uint8)), str(tmp_path / name))
    assert np.array_equal(loaded(describe(tmp_path, KSPACE, mask=name))[0], KSPACE * mask)


SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"# für Müller\n{CLEAN}".encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "upper case": CLEAN.upper().encode(),
    "exponents": CLEAN.replace("10]", "1e1]\n  shape: [2.4e1, 32]").encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "tabs": CLEAN.replace("  ", "\t").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_description_reads_however_it_was_saved(folder, spelling):
    (folder / "scan.yaml").write_bytes(SPELLINGS[spelling])
    scan = load_scan(folder / "scan.yaml")
    assert np.array_equal(scan.data[0], KSPACE)
    assert scan.grid.voxel_mm == (0.5, 0.5, 10)


def test_json(folder):
    (folder / "scan.JSON").write_text(json.dumps({"Kind": "MRI", "data": "raw/k.npy", "axes": ["coil", "ky", "kx"]}))
    assert np.array_equal(loaded(folder / "scan.JSON")[0], KSPACE)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40))
FAULTS = {
    CLEAN + "sensitivites: a.npy": "unknown key 'sensitivites'; did you mean 'sensitivities'",
    CLEAN.replace("voxel_mm", "voxel"): "unknown key 'image.voxel'; did you mean 'voxel_mm'",
    CLEAN.replace("axes", "axis"): "did you mean 'axes'",
    CLEAN.replace("data: raw/k.npy\n", ""): "'data' is missing",
    CLEAN + "kind: mri": "'kind' twice",
    CLEAN.replace("coil,", "coils,"): "did you mean 'coil'",
    CLEAN.replace("coil,", "ky,"): "'ky' twice",
    CLEAN.replace("coil,", ""): r"names 2 axes, but k.npy has the shape \(4, 32, 24\)",
    CLEAN.replace("coil, ky, kx", "kx, ky, coil"): "too small for an image",
    CLEAN.replace("coil,", "slice, kz,"): "either multi-slice or 3D",
    CLEAN.replace("0.5,", "-1,"): "voxel_mm.0: input should be greater than or equal to 0.000000001",
    CLEAN.replace("10]", ".nan]"): "voxel_mm.2",
    CLEAN + "  shape: [999999, 999999]": "larger than the encoded",
    CLEAN.replace("format: 1", "format: 2"): "upgrade",
    CLEAN.replace("mri", "pet"): "unknown key|is missing",
    CLEAN.replace("mri", "mrt"): "did you mean 'mri'",
    CLEAN.replace("k.npy", "gone.npy"): "gone.npy: no such file",
    CLEAN + "noise: -1": "at least 0",
    CLEAN + "mask: [": "not valid YAML.*line 7",
    CLEAN + "mask: !!python/object/apply:os.getcwd []": "valid string",
    "just words": "is not a scan description",
    "a: " + "[" * 5000: "nested more than",
    BOMB: "expands to more than",
}


@pytest.mark.parametrize(("text", "cause"), FAULTS.items(), ids=FAULTS.values())
def test_faults_name_the_file_and_the_cause(folder, text, cause):
    (folder / "scan.yaml").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        load_scan(folder / "scan.yaml")
    assert str(raised.value).startswith(f"{folder / 'scan.yaml'}: ")
    assert "\n" not in str(raised.value)


def test_a_mask_of_another_shape_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"mask has the shape \(24, 32\)"):
        load_scan(describe(tmp_path, KSPACE, mask=np.ones((24, 32))))


def test_the_image_is_centred_and_cropped(tmp_path):
    result = reconstruct(describe(tmp_path, KSPACE, image={"shape": [12, 30, 1], "voxel_mm": [2, 1, 5]}))
    assert error(result.image[0], rss(KSPACE)[1:31, 6:18]) < 1e-5
    assert result.grid.affine @ [0, 0, 0, 1] == pytest.approx([-11, -14.5, 0, 1])


@pytest.mark.parametrize("form", ["samples", "samples, coil last", "covariance"])
def test_noise_as_samples_or_covariance(tmp_path, form):
    samples = np.random.default_rng(0).normal(size=(4, 200)) * np.array([[1], [2j], [3], [4]])
    covariance = samples @ samples.conj().T / 200
    noise = {"samples": samples, "samples, coil last": samples.T, "covariance": covariance}[form]
    plane = next(load_scan(describe(tmp_path, KSPACE, noise=noise)).planes())
    assert error(plane.noise @ plane.noise.mH / plane.noise.shape[1], covariance) < 1e-5


def test_noise_as_a_number(tmp_path):
    result = reconstruct(describe(tmp_path, KSPACE, noise="2e-2"), method="parallel_imaging")
    assert result.diagnostics["noise_deviation"] == pytest.approx(0.02)


@pytest.mark.parametrize("layout", ["slices", "volume"])
@pytest.mark.slow
def test_the_scans_operator_explains_its_data(tmp_path, layout):
    kspace = volume_kspace()[0] if layout == "volume" else np.stack([full_kspace(seed=seed) for seed in (0, 1)])
    scan = load_scan(describe(tmp_path, kspace, ["kz" if layout == "volume" else "slice", "coil", "ky", "kx"]))
    operator = scan.operator
    image = operator.H(scan.data)
    assert image.shape == scan.grid.shape[::-1]
    assert error(operator(image), scan.data) < 0.1
    assert torch.vdot(operator(image).flatten(), scan.data.flatten()).real.item() == pytest.approx(
        image.norm().item() ** 2, rel=1e-4
    )
