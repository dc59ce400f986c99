"""Series in which no readout is repeated: time-interleaved lines, and golden-angle spokes."""

import json

import ismrmrd
import numpy as np
import pytest
import torch

from helpers import describe, error, fft, mrd_header, read_nifti, write_mrd
from hybrid_recon import InputError, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.solvers import temporal_variation
from mri_helpers import coil_images, radial

SIDE, FRAMES = 32, 12
Y, X = np.mgrid[:SIDE, :SIDE] - SIDE // 2
CURVE = 1 / (1 + np.exp(5 - np.arange(FRAMES)))
SPOT = np.exp(-((X + 3) ** 2 + (Y - 4) ** 2) / 12)
SERIES = coil_images(6, SIDE) * (1 + CURVE[:, None, None, None] * SPOT)
TRUTH = np.linalg.norm(SERIES, axis=1)[:, None]
QUICK = {"iterations": 20}


def noisy(kspace):
    return kspace + 0.01 * np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]


def interleaved(folder, rate=4, frames=FRAMES):
    lines = (np.arange(SIDE) + np.arange(frames)[:, None]) % rate == 0
    return describe(folder, noisy(fft(SERIES[:frames])) * lines[:, None, :, None], ("frame", "coil", "ky", "kx"))


def golden(folder, per_frame=8):
    angles = np.arange(FRAMES * per_frame) * 111.246118
    k = (np.arange(2 * SIDE) - SIDE) / (2 * SIDE) * np.exp(1j * np.radians(angles))[:, None]
    waves = np.exp(-2j * np.pi * (k.real[..., None] * X.ravel() + k.imag[..., None] * Y.ravel())) / SIDE
    kspace = np.stack([SERIES[n // per_frame].reshape(6, -1) @ wave.T for n, wave in enumerate(waves)], 1)
    return radial(folder, noisy(kspace), angles)


def enhancement(result):
    values = result.image[:, 0, SIDE // 2 + 4, SIDE // 2 - 3].numpy()
    return values / TRUTH[0, 0, SIDE // 2 + 4, SIDE // 2 - 3] * (1 + CURVE[0]) - 1


@pytest.mark.parametrize("method", ["dip", "admm_tv"])
def test_interleaved_lines_give_the_time_course(tmp_path, method):
    result = reconstruct(interleaved(tmp_path), "dip_multitasking", method=method, **QUICK)
    assert error(result.image, TRUTH) < 0.04
    assert enhancement(result) == pytest.approx(CURVE, abs=0.12)
    assert result.fidelity["verdict"] == "pass"


def test_a_flow_cine_keeps_the_phase_between_its_sets(tmp_path):
    flow, rows = np.exp(0.8j * SPOT), []
    for phase, encoding in np.ndindex(FRAMES, 2):
        kspace = noisy(fft(SERIES[phase] * flow**encoding)).astype(np.complex64)
        for line in range(phase % 4, SIDE, 4):
            rows.append(row := ismrmrd.Acquisition.from_array(kspace[:, line], center_sample=SIDE // 2))
            row.idx.phase, row.idx.set, row.idx.kspace_encode_step_1 = phase, encoding, line
    path, out = write_mrd(tmp_path, mrd_header((SIDE, SIDE, 1)), rows), tmp_path / "out" / "scan"
    main(["run", "dip_multitasking", str(path), "--complex", "--set=iterations=20", f"--output_dir={out.parent}"])
    sidecar = json.loads((out / "image.json").read_text())
    assert sidecar["FrameSet"] == [0] * FRAMES + [1] * FRAMES
    assert error(read_nifti(out / "image.nii.gz"), TRUTH[sidecar["FramePhase"]]) < 0.04
    still, flowing = np.split(np.asarray(read_nifti(out / "phase.nii.gz"))[:, 0, SIDE // 2 + 4, SIDE // 2 - 3], 2)
    assert np.angle(np.exp(1j * (flowing - still))) == pytest.approx(0.8, abs=0.08)


def test_golden_angle_spokes_are_cut_into_frames(tmp_path):
    with pytest.raises(InputError, match="readouts_per_frame"):
        reconstruct(path := golden(tmp_path), "dip_multitasking")
    result = reconstruct(path, "dip_multitasking", readouts_per_frame=8, **QUICK)
    assert error(result.image, TRUTH) < 0.05
    assert enhancement(result) == pytest.approx(CURVE, abs=0.15)
    assert result.fidelity["verdict"] == "pass"


def test_acs_keeps_the_brightness_of_frames_that_lack_the_centre(tmp_path):
    result = reconstruct(interleaved(tmp_path, 2, 4), "acs")
    assert max(error(frame, right) for frame, right in zip(result.image, TRUTH, strict=False)) < 0.03
    assert result.fidelity["verdict"] == "pass"
    assert "lacks the centre" in reconstruct(interleaved(tmp_path, 4, 4), "acs").fidelity["cautions"][0]


def test_compressed_sensing_takes_over_where_the_data_refutes_the_network(tmp_path, monkeypatch):
    path = interleaved(tmp_path, 2, 2)
    reconstruct(path, "acs")
    monkeypatch.setattr(
        "acs_bundle.network.AcsNetwork.reconstruct", lambda _, frames: [0.3 * each.start for each in frames]
    )
    taken_over, unaided = (reconstruct(path, "acs", method=name) for name in ("acs", "compressed_sensing"))
    assert error(taken_over.image, unaided.image) < 1e-4
    assert sum("compressed sensing took over" in warning for warning in taken_over.warnings) == 1


def test_temporal_variation_shrinks_a_step_by_its_weight():
    basis = 2 * torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex64)).Q
    step = torch.tensor([0, 0, 1, 1], dtype=torch.complex64)
    shrunk = basis @ temporal_variation(basis, 0.2, steps=200)(torch.linalg.solve(basis, step)[:, None], 1)
    assert shrunk[:, 0].numpy() == pytest.approx([0.1, 0.1, 0.9, 0.9], abs=1e-3)
