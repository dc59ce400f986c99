import subprocess
from functools import partial

import h5py
import ismrmrd
import itk
import numpy as np
import pytest

from helpers import error, fft, full_kspace, ifft, line_mask, needs, read_nifti, rss, volume_kspace, write_mrd
from helpers import mrd_header as header
from hybrid_recon import InputError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.operators.fourier import centre_slice
from mri_helpers import AXIAL, ORIENTATIONS, readouts

KSPACE = full_kspace()


@pytest.fixture
def write(tmp_path):
    return partial(write_mrd, tmp_path)


def plain(path):
    return reconstruct(path, method="zero_filled")


@needs("ismrmrd_generate_cartesian_shepp_logan")
@pytest.mark.parametrize(
    "options", [[], ["-a", "2", "-w", "16", "-C"], ["-a", "2"]], ids=["full", "embedded", "tsense"]
)
@pytest.mark.slow
def test_files_from_ismrmrd_tools(tmp_path, options):
    path = tmp_path / "phantom.h5"
    command = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "64", "-n", "0.005", "-o", path, *options]
    subprocess.run(command, check=True, capture_output=True)
    with h5py.File(path) as file:
        coil_images = file["dataset/coil_images"][0]
    truth = np.linalg.norm(coil_images["real"] + 1j * coil_images["imag"], axis=0)[:, 32:96]
    result = reconstruct(path)
    assert result.image.shape == ((2, 1, 64, 64) if options else (1, 64, 64))
    assert all(error(image, truth) < 0.08 for image in result.image.reshape(-1, 64, 64))


def test_readout_and_phase_oversampling_are_cropped(write):
    wide = fft(np.pad(ifft(KSPACE), ((0, 0), (8, 8), (28, 28))))
    result = plain(write(header((112, 80, 1), image=(56, 64, 1)), readouts(wide)))
    assert error(result.image[0], rss(KSPACE)) < 1e-5
    assert result.grid.voxel_mm == (2, 2, 5)


def test_reduced_phase_resolution_is_interpolated_to_the_headers_voxels(write):
    xml = header((56, 48, 1), fov=(112, 128, 5), image=(56, 64, 1))
    result = plain(write(xml, readouts(KSPACE[:, 8:56])))
    assert error(result.image[0], rss(np.pad(KSPACE[:, 8:56], ((0, 0), (8, 8), (0, 0))))) < 1e-5
    assert result.grid.voxel_mm == (2, 2, 5)


def test_partial_fourier_lines_and_echo_are_placed_by_their_centres(write):
    lines = readouts(KSPACE[..., 10:], range(20, 64), first=20, fields={"center_sample": 18})
    scan = load_scan(write(header(centre=12), lines))
    assert np.array_equal(scan.data[0], np.pad(KSPACE[:, 20:, 10:], ((0, 0), (20, 0), (10, 0))))
    assert not scan.warnings


def test_a_wrong_centre_warns_and_still_reconstructs(write):
    result = reconstruct(write(header(centre=20), readouts(KSPACE, np.flatnonzero(line_mask()[:, 0]))))
    assert "peak of k-space" in result.warnings[0]
    assert error(result.image[0], rss(KSPACE)) < 0.06


def test_discarded_and_reversed_samples(write):
    padded = np.pad(KSPACE, ((0, 0), (0, 0), (3, 2)), constant_values=99)
    forward = readouts(padded, range(0, 64, 2), fields={"discard_pre": 3, "discard_post": 2, "center_sample": 31})
    backward = readouts(KSPACE[..., ::-1], range(1, 64, 2), flag=ismrmrd.ACQ_IS_REVERSE)
    assert np.array_equal(load_scan(write(header(), forward, backward)).data[0], KSPACE)


def test_other_readouts_are_sorted_out_by_flag(write):
    junk = np.random.default_rng(0).normal(size=KSPACE.shape) * 100
    flags = ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_PHASECORR_DATA, ismrmrd.ACQ_IS_DUMMYSCAN_DATA
    path = write(
        header(),
        readouts(junk[:2], [0, 1], flag=ismrmrd.ACQ_IS_NOISE_MEASUREMENT),
        readouts(junk[:2], range(8), flag=ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA),
        readouts(junk, [0, 1], flag=ismrmrd.ACQ_IS_NOISE_MEASUREMENT),
        readouts(KSPACE),
        *(readouts(junk, [32], flag=flag) for flag in flags),
        readouts(junk[:2], [30, 31, 32]),
    )
    scan = load_scan(path)
    assert np.array_equal(scan.data[0], KSPACE)
    assert error(next(scan.planes()).noise, junk[:, :2].reshape(6, -1)) < 1e-6
    assert scan.warnings == ["3 readouts with another coil count or encoding than the image's were left out."]


@pytest.mark.parametrize("first", [0, 22], ids=["numbered as the image", "numbered from zero"])
def test_maps_come_from_a_separate_calibration_of_another_contrast(write, first):
    other_contrast = fft(ifft(KSPACE) * 3j / np.sqrt(rss(KSPACE) + 0.1))[..., centre_slice(56, 32)]
    calibration = readouts(other_contrast, range(22, 42), first, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    scan = load_scan(write(header(), calibration, readouts(KSPACE, range(0, 64, 2))))
    assert scan.acceleration == 2
    result = reconstruct(scan)
    assert error(result.image[0], rss(KSPACE)) < 0.08
    assert not result.warnings


@pytest.mark.slow
def test_every_slice_repetition_and_contrast_is_kept_and_averages_are_averaged(write):
    small = full_kspace((16, 12), 2)
    groups = [
        readouts(
            small * (1 + index + 10 * contrast + 100 * repetition + (average - 0.5)),
            fields={"position": (0, 0, height)},
            slice=index,
            contrast=contrast,
            repetition=repetition,
            average=average,
        )
        for index, height in enumerate((6, -6, 0))
        for contrast, repetition, average in np.ndindex(2, 2, 2)
    ]
    result = plain(write(header((12, 16, 1)), *groups))
    gains = np.add.outer([0, 10, 100, 110], [2, 3, 1])
    assert error(result.image, gains[..., None, None] * rss(small)) < 1e-5
    assert result.grid.voxel_mm[2] == 6


@pytest.mark.slow
def test_a_volume(write):
    kspace, image = volume_kspace((10, 16, 12), 2)
    partitions = (readouts(plane, kspace_encode_step_2=index) for index, plane in enumerate(kspace))
    result = plain(write(header((12, 16, 10), image=(12, 16, 8)), *partitions))
    assert error(result.image, image[1:9]) < 1e-5


@pytest.mark.parametrize("axes", ORIENTATIONS.values(), ids=ORIENTATIONS)
@pytest.mark.slow
def test_a_point_lands_at_its_place_in_the_patient(write, tmp_path, axes):
    centre, offset = np.array([10, -20, 30]), np.array([6, -8, 5])
    frequency_y, frequency_x = (np.arange(16)[:, None] - 8) / 32, (np.arange(12) - 6) / 24
    point = np.exp(-2j * np.pi * (frequency_x * offset[0] + frequency_y * offset[1]))[None]
    directions = dict(zip(AXIAL, axes.T, strict=True))
    slices = [
        readouts(
            point * (0.1, 1)[index], fields={"position": centre + 5 * index * axes[:, 2], **directions}, slice=index
        )
        for index in range(2)
    ]
    main(
        [
            "run",
            "acs",
            str(write(header((12, 16, 1)), *slices)),
            "--output_dir",
            str(tmp_path),
            "--method",
            "zero_filled",
        ]
    )
    path = tmp_path / "scan" / "image.nii.gz"
    voxel = np.unravel_index(read_nifti(path).argmax(), (2, 16, 12))[::-1]
    position = itk.imread(str(path)).TransformIndexToPhysicalPoint([int(index) for index in voxel])
    assert list(position) == pytest.approx(centre + axes @ offset, abs=1e-3)


@pytest.mark.parametrize(
    ("xml", "flag", "cause"),
    [
        (header(trajectory="spiral"), None, "that the file does not store"),
        (header((60000, 60000, 60000)), None, "declares a size"),
        (header()[:-30], None, "XML header is damaged"),
        (header(), ismrmrd.ACQ_IS_NOISE_MEASUREMENT, "no imaging readouts"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_faults(write, xml, flag, cause):
    with pytest.raises(InputError, match=f"scan.h5: .*{cause}"):
        load_scan(write(xml, readouts(KSPACE, [0, 40], flag=flag)))


def test_fastmri_with_its_header_and_mask(tmp_path):
    wide = fft(np.pad(ifft(KSPACE), ((0, 0), (2, 2), (28, 28))))
    lines = line_mask((68, 1))
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["kspace"] = np.stack([wide, 2 * wide]).swapaxes(2, 3).astype(np.complex64)
        file["mask"] = lines[:, 0].astype(np.float32)
        file["ismrmrd_header"] = header((112, 68, 1), fov=(224, 136.4, 7.5), image=(56, 64, 1))
    result = plain(tmp_path / "file.h5")
    expected = rss(wide * lines)[2:66, 28:84]
    assert error(result.image, [expected, 2 * expected]) < 1e-5
    assert result.grid.voxel_mm == pytest.approx((2, 2, 5), rel=0.01)
