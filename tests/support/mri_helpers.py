"""ISMRMRD readouts, and radial scans by the definition of their transform."""

from functools import cache

import ismrmrd
import numpy as np

from helpers import describe

ORIENTATIONS = {
    "LPS": np.eye(3),
    "RAS": np.diag([-1, -1, 1]),
    "LAS": np.diag([1, -1, 1]),
    "oblique": np.array([[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]]),
}
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def readouts(kspace, lines=None, first=0, flag=None, fields=None, **counters):
    """One acquisition for each of `lines` of (coil, ky, kx), numbered from line `first`."""
    for line in range(kspace.shape[1]) if lines is None else lines:
        acquisition = ismrmrd.Acquisition.from_array(np.ascontiguousarray(kspace[:, line], np.complex64))
        for name, value in {"center_sample": kspace.shape[2] // 2, **AXIAL, **(fields or {})}.items():
            setattr(acquisition, name, tuple(value) if np.ndim(value) else value)
        for name, value in {"kspace_encode_step_1": int(line) - first, **counters}.items():
            setattr(acquisition.idx, name, value)
        if flag:
            acquisition.set_flag(flag)
        yield acquisition


SIDE = 48
GOLDEN = np.arange(89) * 111.246118
UNIFORM = np.arange(80) * 180 / 80


@cache
def coil_images(coils=4, side=SIDE):
    """A smooth-edged, asymmetric object, (coil, y, x), with the origin at n // 2."""
    y, x = np.meshgrid(*[(np.arange(side) - side // 2) * 2 / side] * 2, indexing="ij")
    body = 1 / (1 + np.exp(25 * (np.hypot(y / 0.8, x / 0.65) - 1)))
    image = body * (1 + np.exp(-40 * ((x - 0.3) ** 2 + (y + 0.35) ** 2))) * np.exp(1j * (x + 2 * y * y))
    turns = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    return image * np.exp((0.7 + 0.8j) * (x * np.cos(turns) + y * np.sin(turns)) + 1j * turns)


def truth(coils=4, side=SIDE):
    return np.linalg.norm(coil_images(coils, side), axis=0)[None]


def spokes(angles, coils=4, side=SIDE, oversampling=2, delays=(0, 0, 0)):
    """(coil, spoke, sample), by the definition of the transform."""
    samples, (xx, yy, xy) = round(side * oversampling), delays
    cos, sin = np.cos(np.radians(angles))[:, None], np.sin(np.radians(angles))[:, None]
    radius, index = np.arange(samples) - samples // 2, np.arange(side) - side // 2
    kx, ky = (radius + xx) * cos + xy * sin, (radius + yy) * sin + xy * cos
    along_x, along_y = (np.exp(-2j * np.pi * k[..., None] * index / samples) for k in (kx, ky))
    return np.einsum("cyx,sny,snx->csn", coil_images(coils, side), along_y, along_x, optimize=True) / side


def radial(folder, kspace, angles, axes=("coil", "spoke", "sample"), trajectory=None, **keys):
    trajectory = {"angles_deg": np.asarray(angles).tolist(), "oversampling": 2, **(trajectory or {})}
    return describe(folder, kspace, axes, kind="mri_radial", trajectory=trajectory, **keys)
