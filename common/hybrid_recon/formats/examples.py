"""The files of a bundle's built-in example."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.operators import XrayGeometry


def describe_geometry(geometry: XrayGeometry) -> str:
    """The `geometry` and `image` of a description, for a circular fan or cone beam with even angles."""
    lengths = ("source_to_center_mm", "source_to_detector_mm", "column_mm", "column_offset_mm", "row_mm")
    start, step = float(geometry.angles_deg[0]), float(geometry.angles_deg[1] - geometry.angles_deg[0])
    scanner: dict[str, Any] = {"beam": geometry.beam, "angles_deg": {"start": start, "step": step}}
    scanner |= {name: round(float(getattr(geometry, name)), 6) for name in lengths}
    image = {"shape": list(geometry.image_shape), "voxel_mm": list(geometry.voxel_mm)}
    return yaml.safe_dump({"geometry": scanner, "image": image}, sort_keys=False, default_flow_style=None)


def save_example(folder: Path, description: str, arrays: Mapping[str, Any], truth: np.ndarray, grid: ImageGrid) -> Path:
    """Writes `scan.yaml`, `scan.npz` and `truth.nii.gz` ([energy,] z, y, x), overwriting none. Returns the first."""
    paths = [folder / name for name in ("scan.yaml", "scan.npz", "truth.nii.gz")]
    for path in paths:
        if path.exists():
            raise InputError("would be overwritten; choose another folder", path)
    with replacing(paths[1]) as path:
        np.savez(path, **arrays)
    with replacing(paths[2]) as path:
        write_nifti(path, truth, grid.affine)
    with replacing(paths[0]) as path:
        path.write_text(description, "utf-8")
    return paths[0]
