"""Dynamic scans of several slices, their times, the phase, and what reaches NIfTI, BIDS and DICOM."""

import json
import subprocess

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import torch

from helpers import describe, error, fft, mrd_header, needs, read_nifti
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.mri.dynamic.stack import as_dynamic
from mri_helpers import GOLDEN, coil_images, radial, spokes
from raw_files import bit, blocks, ellipse, oversampled, rows, save_mrd, save_twix, twix_measurement, with_elements

IMAGES = ellipse(24, 24, 3)
TRUTH = np.linalg.norm(IMAGES, axis=0)
INSIDE = 0.4 * TRUTH.max() < TRUTH
XML = mrd_header((24, 24, 1))
TIMES = [0, 2, 34, 36, 38, 40]
FIELD = 2.5 * np.linspace(-1, 1, 24)[:, None] * np.linspace(0.2, 1, 24)


def wrapped(angles):
    return np.abs(np.angle(np.exp(1j * np.asarray(angles))))


def curve(z):
    return 1 + np.arange(6) * (0.2, -0.1)[z]


def series(z=0, start=1000, phase=0.0):
    """Six frames of every third line and the central one, with a pause after the second."""
    stamps = (start + 400 * np.array(TIMES)) % 34_560_000
    return [
        rows(
            gain * fft(IMAGES * np.exp(1j * phase * frame)),
            sorted({12, *range(frame % 3, 24, 3)}),
            **{"repetition": frame, "slice": z, "position": (0, 0, -7 * z), "acquisition_time_stamp": stamps[frame]},
        )
        for frame, gain in enumerate(curve(z))
    ]


def run(bundle, path, *options):
    method = "gridding" if bundle == "pd_unet" else "zero_filled"
    main(["run", bundle, str(path), "--output_dir", str(path.parent / "out"), "--method", method, *options])
    return path.parent / "out" / path.stem


def test_a_dynamic_scan_of_two_slices_with_a_pause(tmp_path):
    folder = run(
        "dip_multitasking", save_mrd(tmp_path / "a.h5", XML, *series(0), *series(1)), "--output_format", "dicom"
    )
    assert error(read_nifti(folder / "image.nii.gz"), np.multiply.outer(np.c_[curve(1), curve(0)], TRUTH)) < 0.05
    assert nibabel.load(folder / "image.nii.gz").header.get_zooms() == (2, 2, 7, 2)
    sidecar, report = (json.loads((folder / f"{name}.json").read_text()) for name in ("image", "report"))
    assert sidecar["VolumeTiming"] == report["frame_times_s"] == TIMES
    assert "RepetitionTime" not in sidecar
    with np.load(folder / "factors.npz") as factors:
        product = np.abs(np.einsum("rzyx,zrf->fzyx", factors["spatial"], factors["temporal"]))
    assert error(product, read_nifti(folder / "image.nii.gz")) < 1e-4
    assert pydicom.dcmread(folder / "dicom/frame_002/0001.dcm").AcquisitionTime == "000034.000000"


@pytest.mark.slow
def test_each_frame_has_its_own_direct_reconstruction(tmp_path):
    scan = load_scan(save_mrd(tmp_path / "a.h5", XML, *series(0), *series(1)), dynamic=True)
    direct, result = (reconstruct(scan, "dip_multitasking", method=name) for name in ("zero_filled", "admm_tv"))
    assert len(result.plain_frames) == 6
    assert all(error(result.plain_frames[frame], direct.image[frame]) < 1e-5 for frame in range(6))
    assert error(result.image, direct.image) > 1e-4


def test_the_operator_of_several_slices_has_its_adjoint(tmp_path):
    scan = load_scan(save_mrd(tmp_path / "a.h5", XML, *series(0), *series(1)), dynamic=True)
    x = torch.randn(scan.operator.domain_shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    forward, back = (scan.operator(x).conj() * scan.data).sum(), (x.conj() * scan.operator.H(scan.data)).sum()
    assert complex(forward) == pytest.approx(complex(back), rel=1e-3)


def test_a_description_numbers_slices_in_a_fourth_column(tmp_path):
    lines = np.array([(f, ky, 0, z) for f, z in np.ndindex(6, 2) for ky in sorted({12, *range(f % 3, 24, 3)})])
    readouts = np.stack([curve(z)[f] * fft(IMAGES)[:, ky] for f, ky, _, z in lines])
    path = describe(tmp_path, readouts, ("readout", "coil", "kx"), kind="mri_dynamic", lines=lines, frame_times_s=TIMES)
    result = reconstruct(path, "dip_multitasking", method="zero_filled")
    assert error(result.image, np.multiply.outer(np.c_[curve(0), curve(1)], TRUTH)) < 0.05
    assert result.times().tolist() == TIMES


@pytest.mark.parametrize("dynamic", [False, True])
def test_times_run_on_past_midnight(tmp_path, dynamic):
    assert (
        load_scan(save_mrd(tmp_path / "a.h5", XML, *series(start=34_559_000)), dynamic=dynamic).frame_times.tolist()
        == TIMES
    )


EDGE = fft(np.broadcast_to(np.arange(24) > 19, IMAGES.shape))


@pytest.mark.parametrize(
    ("kspace", "fields", "kept"),
    [
        (fft(IMAGES), {}, 6),
        (fft(IMAGES), {"position": (-60, 0, 80)}, 0),
        (fft(IMAGES), {"read_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}, 0),
        (fft(IMAGES), {"flags": bit(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA)}, 0),
        (EDGE, {}, 0),
    ],
    ids=["of the image", "elsewhere", "turned", "feedback", "of another object"],
)
def test_only_navigators_of_the_image_are_fitted(tmp_path, kspace, fields, kept):
    navigators = rows(kspace, [12] * 6, repetition=range(6), **{"flags": bit(ismrmrd.ACQ_IS_NAVIGATION_DATA), **fields})
    scan = load_scan(save_mrd(tmp_path / "a.h5", XML, *series(), navigators), dynamic=True)
    assert len(scan.data) == sum(map(len, series())) + kept
    assert len(scan.warnings) == (not kept)


def test_maps_and_noise_follow_a_cartesian_scan_into_a_dynamic_one(tmp_path):

    maps, noise = np.stack([IMAGES, IMAGES[::-1]]) / TRUTH, np.random.default_rng(0).normal(size=(3, 50)) + 0j
    kspace = np.multiply.outer(np.c_[curve(0), curve(1)], fft(IMAGES))
    stack = as_dynamic(
        load_scan(describe(tmp_path, kspace, ("frame", "slice", "coil", "ky", "kx"), sensitivities=maps, noise=noise))
    )
    for part, own in zip(stack.slices, maps, strict=True):
        assert error(part.noise, noise) < 1e-6
        assert error(part.coil_maps(part.readouts)[0][:, 0].abs(), np.abs(own)) < 1e-4


@pytest.mark.parametrize("method", ["zero_filled", "parallel_imaging"])
def test_echoes_differ_by_their_true_phase(tmp_path, method):
    lines = (np.arange(24) % 2 == 0) | (abs(np.arange(24) - 12) < 6) | (method == "zero_filled")
    kspace = fft(np.stack([IMAGES, 0.5 * IMAGES * np.exp(1j * FIELD)])) * lines[:, None]
    phase = reconstruct(describe(tmp_path, kspace, ("frame", "coil", "ky", "kx")), method=method, complex=True).phase
    assert wrapped(phase[1, 0].numpy() - phase[0, 0].numpy() - FIELD)[INSIDE].max() < 0.05


@pytest.mark.parametrize("known", [False, True], ids=["one coil", "given maps"])
def test_the_phase_is_the_objects_where_the_coils_is_known(tmp_path, known):
    maps = IMAGES / TRUTH if known else np.ones((1, 24, 24))
    field = FIELD + 2 * np.pi * 5 * np.arange(-12, 12) / 24  # This moves the peak of k-space off its centre.
    path = describe(tmp_path, fft(maps * TRUTH * np.exp(1j * field)), **({"sensitivities": maps} if known else {}))
    assert wrapped(reconstruct(path, method="zero_filled", complex=True).phase[0].numpy() - field)[INSIDE].max() < 0.01


def test_a_first_frame_at_its_null_spoils_no_later_phase(tmp_path):
    images = ellipse(32, 32, 4) * np.array([0, 1, np.exp(0.5j)])[:, None, None, None]
    noise = np.random.default_rng(0).normal(0, 0.01, (*images.shape, 2)) @ [1, 1j]
    path = describe(tmp_path, fft(images) + noise, ("frame", "coil", "ky", "kx"))
    phase = reconstruct(path, method="zero_filled", complex=True).phase[:, 0].numpy()
    inside = np.abs(images[1]).min(0) > 0.3
    least = 0.01 * 2**0.5 / np.linalg.norm(images[1], axis=0)  # what the true maps would leave
    assert np.square(wrapped(phase[2] - phase[1] - 0.5) / least)[inside].mean() < 1.4


def test_the_planes_of_a_volume_share_one_coil_phase(tmp_path):
    along_z = np.linspace(-2, 2, 8)[:, None, None]
    path = describe(tmp_path, fft(IMAGES * np.exp(1j * along_z[..., None]), (0, 2, 3)), ("kz", "coil", "ky", "kx"))
    phase = reconstruct(path, method="zero_filled", complex=True).phase.numpy() - along_z
    assert wrapped(phase - phase[0])[:, INSIDE].max() < 0.01


def test_radial_echoes_differ_by_their_true_phase(tmp_path):
    first = spokes(GOLDEN[:55], 2, 24)
    path = radial(tmp_path, np.stack([first, first * np.exp(1.2j)]), GOLDEN[:55], ("frame", "coil", "spoke", "sample"))
    phase = read_nifti(run("pd_unet", path, "--complex", "true") / "phase.nii.gz")[:, 0]
    assert wrapped(phase[1] - phase[0] - 1.2)[np.abs(coil_images(2, 24)[0]) > 0.5].max() < 0.02


def test_dynamic_frames_differ_by_their_true_phase(tmp_path):
    path = save_mrd(tmp_path / "a.h5", XML, *series(phase=0.3))
    phase = reconstruct(path, "dip_multitasking", method="zero_filled", complex=True).phase[:, 0].numpy()
    assert wrapped(phase - phase[0] - 0.3 * np.arange(6)[:, None, None])[:, INSIDE].max() < 0.05


@pytest.fixture(scope="module")
def two_echoes(tmp_path_factory):
    """The output of a twix file with two slices of 3 mm, 4 mm apart."""
    kspace = oversampled(ellipse())
    readouts = [
        each for z, e in np.ndindex(2, 2) for each in blocks(kspace * 1j**e, Sli=z, Eco=e, position=(0, 0, 4 * z))
    ]
    meas = '<ParamString."tPatientName"> { "Phantom^One" } <ParamDouble."flMagneticFieldStrength"> { 2.89 }'
    measurement = twix_measurement(readouts, {"lContrasts": 2, "adFlipAngleDegree[0]": 15}, meas)
    path = save_twix(tmp_path_factory.mktemp("twix") / "a.dat", measurement)
    return run("acs", path, "--complex", "true", "--output_format", "dicom")


def test_the_sidecar_has_the_sequence_and_no_name(two_echoes):
    sidecar = json.loads((two_echoes / "image.json").read_text())
    expected = {"EchoTime": [0.004, 0.009], "RepetitionTime": 0.02, "FlipAngle": 15, "MagneticFieldStrength": 2.89}
    assert sidecar.items() >= (expected | {"SliceThickness": 3, "SpacingBetweenSlices": 4}).items()
    assert json.loads((two_echoes / "phase.json").read_text()) == sidecar | {"Units": "rad"}
    assert not any("Phantom^One" in file.read_text() for file in two_echoes.glob("*.json"))


def test_dicom_has_the_sequence_the_gap_and_the_phase(two_echoes):
    magnitude, phase = (pydicom.dcmread(two_echoes / f"dicom/{part}frame_001/0001.dcm") for part in ("", "phase_"))
    expected = {"EchoTime": 9, "EchoNumbers": 2, "RepetitionTime": 20, "SliceThickness": 3, "SpacingBetweenSlices": 4}
    assert {key: magnitude.get(key) for key in expected} == expected == {key: phase.get(key) for key in expected}
    assert magnitude.PatientName == "Phantom^One"
    assert error(phase.pixel_array * phase.RescaleSlope, read_nifti(two_echoes / "phase.nii.gz")[1, 1]) < 1e-3


@needs("dciodvfy")
def test_that_dicom_is_valid(two_echoes):
    for part in ("", "phase_"):
        found = subprocess.run(
            ["dciodvfy", two_echoes / f"dicom/{part}frame_001/0001.dcm"], capture_output=True, text=True
        )
        assert [line for line in found.stderr.splitlines() if line.startswith("Error")] == []


def test_dicom_places_each_slice_of_a_localiser(tmp_path):
    sagittal = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0), "position": (9, 0, 0)}
    xml = with_elements(XML, "<sequenceParameters><TI>300</TI></sequenceParameters>")
    path = save_mrd(tmp_path / "a.h5", xml, rows(fft(IMAGES)), rows(fft(IMAGES), slice=1, **sagittal))
    second = pydicom.dcmread(run("acs", path, "--output_format", "dicom") / "dicom/0001.dcm")
    assert (second.ImageOrientationPatient, second.ImagePositionPatient) == ([0, 1, 0, 0, 0, 1], [9, -24, -24])
    assert (second.InversionTime, second.ScanningSequence) == (300, ["RM", "IR"])
