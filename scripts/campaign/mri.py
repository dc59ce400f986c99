"""Cartesian, radial and spiral MRI, and their flaws."""

from dataclasses import dataclass
from pathlib import Path

import ismrmrd
import numpy as np
import torch

from hybrid_recon.mri import sampling_mask
from hybrid_recon.mri.simulate.trajectories import spiral
from hybrid_recon.operators import Nufft
from scripts.campaign.objects import drawn, random_object
from scripts.campaign.trial import Flaw, Scanner, describe

Rng = np.random.Generator
_SPACE = (
    "<matrixSize><x>{0}</x><y>{0}</y><z>1</z></matrixSize><fieldOfView_mm><x>{1}</x><y>{1}</y><z>5</z></fieldOfView_mm>"
)
_HEADER = (
    "<ismrmrdHeader><encoding><encodedSpace>{0}</encodedSpace><reconSpace>{0}</reconSpace>"
    "<trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"
)


@dataclass
class Mri:
    """`kspace` is (coil, readout, sample), at `points` in cycles over the field. `images` are (coil, y, x)."""

    bundle: str
    kind: str
    kspace: np.ndarray
    points: np.ndarray
    images: np.ndarray
    noise: float
    angles: np.ndarray
    sampled: np.ndarray

    def __str__(self) -> str:
        return f"{self.kind} MRI"

    @property
    def truth(self) -> np.ndarray:
        return np.linalg.norm(self.images, axis=0)[None]

    def write(self, folder: Path, rng: Rng) -> Path:
        kspace, side = (self.kspace * self.sampled[:, None]).astype(np.complex64), self.images.shape[1]
        image = {"voxel_mm": [2, 2, 5]}
        if self.kind == "radial":
            trajectory = {"angles_deg": self.angles.tolist(), "oversampling": 2}
            keys = {"axes": ["coil", "spoke", "sample"], "trajectory": trajectory, "image": image}
            return describe(folder, kind="mri_radial", data=kspace, **keys)
        if self.kind == "spiral":
            np.save(folder / "points.npy", self.points)
            keys = {"axes": ["coil", "readout", "sample"], "trajectory": {"points": "points.npy"}}
            return describe(folder, kind="mri_trajectory", data=kspace, image=image | {"shape": [side] * 2}, **keys)
        if rng.random() < 0.6:
            return describe(folder, kind="mri", data=kspace, axes=["coil", "ky", "kx"], image=image)
        with ismrmrd.Dataset(path := folder / "scan.h5") as file:
            file.write_xml_header(_HEADER.format(_SPACE.format(side, 2 * side)))
            for line in np.flatnonzero(self.sampled):
                axes = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
                readout = ismrmrd.Acquisition.from_array(kspace[:, line], center_sample=side // 2, **axes)
                readout.idx.kspace_encode_step_1 = line
                file.append_acquisition(readout)
        return path


def _sampled(images: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of images that are twice as fine as the scan's."""
    values = Nufft(images.shape, points.reshape(-1, 2), 1e-5)(torch.from_numpy(images).to(torch.complex64))
    return values.numpy().reshape(len(images), *points.shape[:2]).astype(complex) / 2


def _draw(rng: Rng) -> Mri:
    kind, side = str(rng.choice(["Cartesian", "radial", "spiral"], p=[0.6, 0.25, 0.15])), 2 * int(rng.integers(22, 33))
    coils, parts = int(rng.choice([1, 4, 6, 8])), random_object(side / 2, rng)
    rate, along = 1.0 if coils == 1 else rng.uniform(1, 3), (np.arange(2 * side) - side) / 2
    turns, place = 2 * np.pi * (np.arange(coils) / coils + rng.random()), (along + 1j * along[:, None]) / side
    offsets = place - 0.6 * np.exp(1j * turns)[:, None, None] * (coils > 1)
    phase = turns[:, None, None] + (offsets * np.exp(-1j * turns)[:, None, None]).imag + 3 * rng.normal() * place.real
    maps = np.exp(1j * phase) / (1 + 6 * np.abs(offsets) ** 2) * 10 ** rng.uniform(-6, 6)
    angles, line = np.arange(round(1.3 * side / rate)) * 111.246118, np.arange(side) - side // 2
    if kind == "radial":
        spokes = (np.arange(2 * side) - side) / 2 * np.exp(1j * np.radians(angles))[:, None]
        points = np.stack([spokes.real, spokes.imag], -1)
    else:
        points = spiral(side, 8, min(rate, 2)) if kind == "spiral" else np.stack(np.meshgrid(line, line), -1) * 1.0
    sampled = np.ones(len(points), bool)
    if kind == "Cartesian" and coils > 1:
        pattern = str(rng.choice(["uniform_1d", "random_1d"]))
        sampled = sampling_mask((side, side), pattern, round(rate), rng, centre=14)[:, 0].numpy()
    kspace, images = _sampled(maps * drawn(parts, along, 0.5), points), maps[:, ::2, ::2] * drawn(parts, line, 1)
    noise = np.linalg.norm(images, axis=0).max() / 10 ** rng.uniform(1.6, 2.5) / coils**0.5
    kspace += noise * rng.normal(size=(*kspace.shape, 2)) @ [0.7, 0.7j]
    bundle = "pd_unet" if kind == "radial" and rng.random() < 0.5 else "acs"
    return Mri(bundle, kind, kspace, points, images, noise, angles, sampled)


def movement(scan: Mri, strength: float, rng: Rng) -> None:
    """After the centre of k-space, or of most spokes."""
    later, turn = slice(int(len(scan.points) * rng.uniform(0.56, 0.85)), None), rng.uniform(0, 2 * np.pi)
    shift = (1 + 4 * strength) * np.array([np.cos(turn), np.sin(turn)]) / scan.images.shape[1]
    scan.kspace[:, later] *= np.exp(-2j * np.pi * scan.points[later] @ shift)


def gradient_delay(scan: Mri, strength: float, rng: Rng) -> None:
    ramp = np.exp(2j * np.pi * np.fft.fftfreq(scan.kspace.shape[2]) * 2 * strength * rng.choice([-1, 1]))
    scan.kspace = np.fft.ifft(np.fft.fft(scan.kspace) * ramp)


def phase_wanders(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace *= np.exp(0.6j * strength * rng.normal(size=(len(scan.points), 1)))


def odd_lines_out_of_phase(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[:, 1::2] *= np.exp(1.5j * strength)


def odd_lines_reversed(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[:, 1::2] = np.roll(scan.kspace[:, 1::2, ::-1], 1, -1)


def angles_wrong(scan: Mri, strength: float, rng: Rng) -> None:
    scan.angles = np.sort(scan.angles % 180) if strength > 0.5 else 2 * scan.angles


def noisy_channel(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[0] += (3 + 17 * strength) * scan.noise * rng.normal(size=(*scan.kspace.shape[1:], 2)) @ [0.7, 0.7j]


def spike(scan: Mri, strength: float, rng: Rng) -> None:
    place = rng.choice(np.flatnonzero(scan.sampled)), rng.integers(scan.kspace.shape[2])
    phases = np.exp(2j * np.pi * rng.random(len(scan.kspace)))
    scan.kspace[:, *place] += (0.05 + strength) * np.abs(scan.kspace).max() * phases


def dead_coil(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[-1], scan.images[-1] = 0, 0


def not_a_number(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[:, rng.random(scan.kspace.shape[1:]) < 0.0005 + 0.005 * strength] = np.nan


def half_copied(scan: Mri, strength: float, rng: Rng) -> None:
    scan.kspace[:, int(len(scan.points) * (0.95 - 0.6 * strength)) :] = 0


MRI = Scanner(
    _draw,
    [
        Flaw(movement, "mov(ed|e|ing)|motion"),
        Flaw(gradient_delay, "delay", lambda scan: scan.kind == "radial"),
        Flaw(phase_wanders, "phase|motion"),
        Flaw(odd_lines_out_of_phase, "every other|odd", lambda scan: scan.kind == "Cartesian"),
        Flaw(odd_lines_reversed, "reversed", lambda scan: scan.kind == "Cartesian"),
        Flaw(angles_wrong, "angles", lambda scan: scan.kind == "radial"),
        Flaw(noisy_channel, "channel|nois[yi]", lambda scan: len(scan.kspace) > 1),
        Flaw(spike, "spike"),
        Flaw(dead_coil, "dead|coils? .*(no signal|empty)", lambda scan: len(scan.kspace) > 4),
        Flaw(not_a_number, "NaN"),
        Flaw(half_copied, "blank|copied|zeros|partial|centre of k-space"),
    ],
)
