"""The files of a bundle's built-in example."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing
from hybrid_recon.formats.images import write_nifti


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
