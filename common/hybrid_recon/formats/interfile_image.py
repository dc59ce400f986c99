"""STIR's Interfile images (`.hv`)."""

from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading
from hybrid_recon.formats.interfile import Interfile


def read_interfile_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The volume (z, y, x), and the 4 × 4 matrix from a voxel's (x, y, z, 1) to mm from the scanner's centre.

    As in STIR's projectors, an image whose first plane is at z = 0 has its middle at that of the scanner.
    """
    with reading(path, "an Interfile image"):
        header, axes = Interfile(path), (1, 2, 3)
        if header.text("scale factor (mm/pixel)") and not header.text("scaling factor (mm/pixel)"):
            raise InputError(
                "is an image in Siemens' Interfile; convert it with STIR's convertSiemensInterfileToSTIR.sh"
            )
        labels = "".join(header.word(f"matrix axis label [{axis}]") for axis in axes)
        if labels not in ("", "xyz") or header.whole("number of dimensions", default=3) != 3:
            raise InputError("is not an Interfile image with the axes x, y and z")
        nx, ny, nz = (header.whole(f"matrix size [{axis}]") for axis in axes)
        voxel_mm = np.array([header.number(f"scaling factor (mm/pixel) [{axis}]") for axis in axes])
        if not ((voxel_mm > 1e-3) & (voxel_mm < 1e3)).all():
            raise InputError(f"has a 'scaling factor (mm/pixel)' of {voxel_mm.tolist()}, which is no size of a voxel")
        if len(scales := header.scales()) not in (1, nz):
            raise InputError(f"has {len(scales)} values of 'image scaling factor' for {nz} planes")
        with np.errstate(over="ignore", invalid="ignore"):
            volume = header.stored((nz, ny, nx)) * np.array(scales, np.float32)[:, None, None]
        usual = -voxel_mm * [nx // 2, ny // 2, 0]
        affine = np.diag([*voxel_mm, 1.0])
        affine[:3, 3] = [header.number(f"first pixel offset (mm) [{axis}]", default=usual[axis - 1]) for axis in axes]
        affine[2, 3] -= (nz - 1) / 2 * voxel_mm[2]
        return np.asarray(volume), affine
