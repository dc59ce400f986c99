"""BART, fastMRI and bare arrays; damaged and misplaced files; images, datasets and weights."""

import json
import pickle
import subprocess

import h5py
import itk
import numpy as np
import pydicom
import pytest
import torch

from acs_bundle.network import AcsNetwork
from helpers import describe, error, full_kspace, needs, rss, volume_kspace
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.formats.cfl import read_cfl, write_cfl
from hybrid_recon.formats.dataset import dataset_files
from hybrid_recon.formats.images import read_image, write_nifti
from hybrid_recon.nn.weights import load_weights

KSPACE = full_kspace((32, 24), 4)
VOXELS = np.arange(3 * 8 * 6, dtype=np.float32).reshape(3, 8, 6)


@needs("bart")
@pytest.mark.slow
def test_a_cfl_from_bart_gives_barts_image(tmp_path):
    for command in ("phantom -k -s 4 -x 48 full", "resize -c 1 40 full k", "fft -iu 7 k coils", "rss 8 coils image"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True)
    for name in ("k", "k.cfl", "k.hdr"):
        assert error(reconstruct(tmp_path / name).image[0], read_cfl(tmp_path / "image.cfl").real.T) < 1e-5


def test_cfl_volumes_slices_and_times(tmp_path):
    kspace, image = volume_kspace((10, 16, 12), 2)
    write_cfl(tmp_path / "volume", kspace.transpose(3, 2, 0, 1))
    assert error(reconstruct(tmp_path / "volume.cfl", method="zero_filled").image, image) < 1e-5
    gains = np.arange(1, 7).reshape(2, 3)
    write_cfl(tmp_path / "series", np.multiply.outer(KSPACE.T, gains).reshape(24, 32, 1, 4, *[1] * 6, 2, 1, 1, 3))
    assert error(load_scan(tmp_path / "series.cfl").data, np.multiply.outer(gains, KSPACE)) < 1e-6


@pytest.mark.parametrize("coils", [slice(None), 0], ids=["multi-coil", "single-coil"])
@pytest.mark.slow
def test_fastmri_without_a_header(tmp_path, coils):
    with h5py.File(tmp_path / "FILE.H5", "w") as file:
        file["kspace"] = KSPACE[None, coils].swapaxes(-2, -1)
    assert error(reconstruct(tmp_path / "FILE.H5").image[0], rss(KSPACE[coils].reshape(-1, 32, 24))) < 1e-5


def test_a_bare_array_says_what_was_assumed(tmp_path):
    np.save(tmp_path / "k.npy", KSPACE)
    scan = load_scan(tmp_path / "k.npy")
    assert np.array_equal(scan.data[0], KSPACE)
    assert "(coil, ky, kx)" in scan.warnings[0]


def hdf5(path, name="kspace", **dataset):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, **dataset)


def truncated(write):
    def write_half(path):
        write(path)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    return write_half


def cfl_declaring(dimensions):
    def write(path):
        write_cfl(path, KSPACE)
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{dimensions}\n")

    return write


def huge_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6)})


BAD_FILES = {
    "gone.h5": (lambda path: None, "no such file"),
    "empty.h5": (lambda path: path.touch(), "is empty"),
    "cut.h5": (truncated(lambda path: hdf5(path, data=KSPACE[None])), "truncated"),
    "cut.npy": (truncated(lambda path: np.save(path, KSPACE)), "truncated"),
    "cut.cfl": (truncated(lambda path: write_cfl(path, KSPACE)), "truncated"),
    "text.h5": (lambda path: path.write_text("hello"), "cannot be read as HDF5"),
    "alone.cfl": (lambda path: path.write_bytes(bytes(8)), "needs alone.hdr"),
    "huge.cfl": (cfl_declaring("99999999 99999999 99999999"), "declares a size"),
    "none.cfl": (cfl_declaring("4 0 24"), "impossible size"),
    "words.cfl": (cfl_declaring("4 -32 x"), "no line of whole numbers"),
    "huge.npy": (huge_npy, "declares a size"),
    "huge.h5": (lambda path: hdf5(path, shape=(10**4,) * 4, dtype="c8", chunks=True), "declares a size"),
    "objects.npy": (lambda path: np.save(path, np.array([{}])), "never loaded"),
    "zeros.npy": (lambda path: np.save(path, 0 * KSPACE), "no usable samples"),
    "coil-last.npy": (lambda path: np.save(path, KSPACE.T), "name its axes in a scan description"),
    "magnitude.npy": (lambda path: np.save(path, rss(KSPACE)), "is an image, not raw data.*train.yaml"),
    "image.nii.gz": (lambda path: write_nifti(path, VOXELS, np.eye(4)), "is an image, not raw data"),
    "tomography.h5": (lambda path: hdf5(path, "exchange/data", data=VOXELS), "has no flats"),
    "other.h5": (lambda path: hdf5(path, "values", data=VOXELS), "FILE:/dataset"),
    "list.l.hdr": (lambda path: path.write_text("!INTERFILE:=\n"), "number of dimensions' is missing"),
    "scan.dat": (lambda path: path.write_text("hello"), "not a known raw format"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(tmp_path, name):
    write, cause = BAD_FILES[name]
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause) as raised:
        load_scan(tmp_path / name)
    assert str(raised.value).startswith(f"{tmp_path / name}: ")
    assert "\n" not in str(raised.value)


def write_dicom_series(folder):
    folder.mkdir()
    series = pydicom.uid.generate_uid()
    for index, name in enumerate("cab"):  # The names are not in the order of the slices.
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID, file.Modality = pydicom.uid.MRImageStorage, series, "MR"
        file.set_pixel_data(VOXELS[index].astype(np.uint16), "MONOCHROME2", 16)
        file.ImagePositionPatient, file.ImageOrientationPatient = [0, 0, 2 * index], [1, 0, 0, 0, 1, 0]
        file.PixelSpacing = [1, 1]
        file.save_as(folder / name, enforce_file_format=True)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mha", "a.mhd", "a.nrrd", "series"])
def test_images_of_every_format_are_found_and_read(tmp_path, name):
    if name == "series":
        write_dicom_series(tmp_path / name)
    else:
        itk.imwrite(itk.image_from_array(VOXELS), str(tmp_path / name))
    assert dataset_files(tmp_path, "train", ["mri"]) == [tmp_path / name]
    assert np.array_equal(read_image(tmp_path / name), VOXELS)


def test_splits_follow_a_manifest_then_folders_then_a_fixed_share(tmp_path):
    def names(split):
        return [path.name for path in dataset_files(tmp_path, split, ["mri"])]

    for name in ("a.nii", "b.nii", "c.nii"):
        (tmp_path / name).touch()
    describe(tmp_path, KSPACE)
    assert (names("train"), names("val"), len(names("test"))) == (["a.nii", "c.nii", "scan.yaml"], ["b.nii"], 4)
    (tmp_path / "val").mkdir()
    (tmp_path / "val" / "d.nii").touch()
    assert names("val") == ["d.nii"]
    with pytest.raises(InputError, match="no images or scans for the split 'test'"):
        names("test")
    entries = [{"file": "a.nii", "split": "val", "kind": "mri"}, {"file": "b.nii", "split": "val", "kind": "pet"}]
    (tmp_path / "manifest.json").write_text(json.dumps(entries))
    assert names("val") == ["a.nii"]


def test_wrong_weights_are_refused(tmp_path):
    torch.save(AcsNetwork(widths=(8, 8, 8)).state_dict(), tmp_path / "narrow.pt")
    with pytest.raises(InputError, match="do not fit"):
        load_weights(AcsNetwork(), tmp_path / "narrow.pt")
    (tmp_path / "object.pt").write_bytes(pickle.dumps(tmp_path, protocol=2))
    with pytest.raises(InputError, match="not a file of weights"):
        load_weights(AcsNetwork(), tmp_path / "object.pt")
