"""svmbir, run on one of our fan-beam scans."""

from pathlib import Path
from typing import Any

import numpy as np
import svmbir
import torch
from torch import Tensor

from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.scan import CtScan


def svmbir_geometry(scan: CtScan, cache: Path) -> dict[str, Any]:
    """Its angles start a quarter turn from ours, and its columns run the other way. `cache` holds its system matrix."""
    geometry = scan.geometry
    return {
        "angles": np.radians(geometry.angles_deg) - np.pi / 2,
        "geometry": "fan-flat",
        "dist_source_detector": geometry.source_to_detector_mm,
        "magnification": geometry.magnification,
        "delta_channel": geometry.column_mm,
        "delta_pixel": geometry.voxel_mm[0],
        "center_offset": geometry.column_offset_mm / geometry.column_mm,
        "num_threads": torch.get_num_threads(),
        "svmbir_lib_path": str(cache),
        "verbose": 0,
    }


def svmbir_image(scan: CtScan, cache: Path, **options: Any) -> Tensor:
    """(z, y, x) in HU. It is given the same corrected data and statistical weights as our methods."""
    nx, ny, nz = scan.grid.shape
    slabs = CtSlabs(scan, most_slices=max(nz, 16))
    (slab,) = slabs.bins_of(slabs.parts[0])
    weights = 1 / (slab.variance * slab.scale**2)
    weights = weights if slab.measured is None else weights * slab.measured
    sinogram, shares = (slab.sinogram * slab.scale).flip(-1).numpy(), (weights / weights.max()).flip(-1).numpy()
    image = svmbir.recon(sinogram, weights=shares, num_rows=ny, num_cols=nx, **svmbir_geometry(scan, cache), **options)
    return scan.to_output(torch.from_numpy(image.copy()).float())
