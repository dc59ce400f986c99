"""The corrections on measured scans: ToMoBAR's dendrites, and Savu's pin."""

from pathlib import Path

import numpy as np
from scipy import io, ndimage

from hybrid_recon.ct.scan import CtScan
from scripts.corrections.scans import described, image_of


def dendrites(folder: Path, rings: bool) -> CtScan:
    content = io.loadmat(folder / "RealDataDend.mat")
    geometry = {"beam": "parallel", "angles_deg": np.degrees(content["anglesRad"]).ravel().tolist(), "column_mm": 1}
    keys = {"axes": ["column", "view"], "values": "line_integral", "image": {"shape": [560, 560], "voxel_mm": [1, 1]}}
    return described(data=content["sinoRD"] / 1000, geometry=geometry, corrections={"rings": rings}, **keys)


def ring_strength(scan: CtScan) -> float:
    """The deviation of the image's medians over half rings, less their trend. Some noise counts too."""
    image, radii = image_of(scan), np.arange(5, 270)[:, None]
    angles = np.radians(scan.geometry.angles_deg.min() + np.arange(0.25, 360, 0.5))
    polar = ndimage.map_coordinates(
        image, (len(image) - 1) / 2 + radii * np.stack([np.sin(angles), np.cos(angles)])[:, None], order=1
    )
    arcs = np.median(polar.reshape(len(radii), 2, -1), 2)
    return float(np.std(arcs - ndimage.median_filter(arcs, (61, 1))))


def pin_axis(folder: Path, row: int | None) -> tuple[float, bool]:
    """The offset in columns from one row, or from all; and whether a warning doubts it."""
    arrays = {
        key: f"{folder / 'savu_pin.npz'}:{name}"
        for key, name in (("data", "frames"), ("photons", "flat"), ("dark", "dark"))
    }
    geometry = {"beam": "parallel", "angles_deg": {"step": 2}, "column_mm": 1, "column_offset_mm": "auto"}
    scan = described(axes=["view", "row", "column"], geometry=geometry, rows=row, **arrays)
    return scan.summary()["column_offset_mm"], any("show the axis only" in each for each in scan.warnings)
