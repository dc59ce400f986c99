"""For each bundle and kind of scan, a small asymmetric object with its description and its true image."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from helpers import describe, error, full_kspace, line_mask, rss
from hybrid_recon import reconstruct
from mri_helpers import GOLDEN, radial, spokes, truth
from xray_helpers import FAN, PARALLEL, describe_ct, exact_sinogram, voxelised

FRAMES = 4
SCANNER = replace(
    FAN, angles_deg=np.arange(120) * 3.0, image_shape=(43, 37, 1), voxel_mm=(1.6, 1.6, 1), columns=71, column_mm=2.0
)
RING = replace(
    PARALLEL, angles_deg=np.arange(60) * 3.0, image_shape=(23, 19, 1), voxel_mm=(3, 3, 3), columns=31, column_mm=3
)


@dataclass(frozen=True)
class Subject:
    """`write(folder)` returns the description's path and the true image (z, y, x) of each frame or energy."""

    bundle: str
    kind: str
    tolerance: float
    options: dict = field(default_factory=dict)

    def run(self, source, **options):
        return reconstruct(source, self.bundle, **self.options | options)

    def error(self, image, wanted):
        image = np.asarray(image)
        return max(error(frame, wanted) for frame in image.reshape(-1, *wanted.shape))

    def write(self, folder, **changes):
        return getattr(self, f"_{self.kind}")(folder, **changes)

    def _mri(self, folder, kspace=None, lines=None, **keys):
        kspace, lines = _cartesian(kspace, lines)
        guide = {"guide": guide_of(kspace)} if self.bundle == "dcnwpdc" else {}
        data = (kspace * lines[:, None]).astype(np.complex64)
        return describe(folder, data, **guide, **keys), np.nan_to_num(rss(np.nan_to_num(kspace)))[None]

    def _mri_dynamic(self, folder, kspace=None, lines=None, **keys):
        kspace, lines = _cartesian(kspace, lines)
        frame, ky = np.nonzero(np.tile(lines, (FRAMES, 1)))
        keys = {
            "lines": np.stack([frame, ky, 0 * ky], 1),
            "frame_seconds": 2,
            "image": {"shape": list(kspace.shape[:0:-1])},
            **keys,
        }
        data = kspace[:, ky].swapaxes(0, 1).astype(np.complex64)
        return describe(folder, data, ("readout", "coil", "kx"), kind=self.kind, **keys), rss(np.nan_to_num(kspace))[
            None
        ]

    def _mri_radial(self, folder, angles=GOLDEN[:34], stated=None, **keys):
        return radial(
            folder, spokes(angles).astype(np.complex64), angles if stated is None else stated, **keys
        ), truth()

    def _ct(self, folder, geometry=SCANNER, scale=1, spoil=None, scanner=None, **keys):
        """At `scale` times the size, and as many times thinner."""
        counts = np.random.default_rng(0).poisson(1e5 * np.exp(-exact_sinogram(geometry))).astype(np.float32)
        lengths = ("column_mm", "row_mm", "column_offset_mm", "source_to_center_mm", "source_to_detector_mm")
        sizes = {name: scale * getattr(geometry, name) for name in lengths}
        scaled = replace(geometry, voxel_mm=tuple(scale * size for size in geometry.voxel_mm), **sizes)
        counts = counts if spoil is None else spoil(counts)
        if self.bundle == "dir_pcct":
            counts, keys = np.stack([counts] * 2), {"axes": ["energy", "view", "row", "column"], **keys}
        path = describe_ct(folder, scaled, counts, scanner, values="counts", photons=100_000, **keys)
        return path, voxelised(geometry) / scale

    def _pet(self, folder, geometry=RING, scale=1, spoil=None, scanner=None, **keys):
        strips = exact_sinogram(replace(geometry, columns=6 * geometry.columns, column_mm=geometry.column_mm / 6))
        counts = (
            np.random.default_rng(0).poisson(2000 * strips.reshape(len(strips), 1, -1, 6).mean(3)).astype(np.float32)
        )
        section = {name: scale * getattr(geometry, name) for name in ("column_mm", "column_offset_mm")}
        section |= {"beam": "parallel", "angles_deg": geometry.angles_deg.tolist(), **(scanner or {})}
        image = {"shape": list(geometry.image_shape), "voxel_mm": [scale * size for size in geometry.voxel_mm]}
        keys |= {"kind": "pet", "geometry": section, "image": image, "attenuation_factors": 1, "calibration": 2000}
        counts = counts if spoil is None else spoil(counts)
        return describe(folder, counts, ("view", "row", "column"), **keys), voxelised(geometry) / scale


def _cartesian(kspace, lines):
    kspace = full_kspace((48, 40), 6) if kspace is None else kspace
    return kspace, line_mask(kspace.shape[1:])[:, 0] if lines is None else lines


def guide_of(kspace):
    image = rss(np.nan_to_num(kspace))[None]
    return np.sqrt(image / image.max()).astype(np.float32)


SUBJECTS = {
    "acs": Subject("acs", "mri", 0.08),
    "dcnwpdc": Subject("dcnwpdc", "mri", 0.08, {"register": False}),
    "dip_multitasking": Subject("dip_multitasking", "mri_dynamic", 0.1, {"iterations": 20}),
    "pd_unet, radial": Subject("pd_unet", "mri_radial", 0.08),
    "pd_unet": Subject("pd_unet", "ct", 0.08),
    "deep_ir": Subject("deep_ir", "ct", 0.08),
    "dir_pcct": Subject("dir_pcct", "ct", 0.08, {"ensemble": 1}),
    "hyper_dpr": Subject("hyper_dpr", "pet", 0.15),
}


def of_kinds(*kinds):
    return {name: subject for name, subject in SUBJECTS.items() if subject.kind in kinds or not kinds}


def for_each(*kinds):
    return pytest.mark.parametrize("subject", of_kinds(*kinds).values(), ids=of_kinds(*kinds))
