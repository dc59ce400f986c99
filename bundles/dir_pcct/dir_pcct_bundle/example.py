"""The built-in example: a small head with three vials, in five bins, from 90 views of a tiled cone-beam detector."""

from pathlib import Path

import numpy as np

from hybrid_recon import ImageGrid
from hybrid_recon.bundle import save_example
from hybrid_recon.ct import (
    bin_spectra,
    clinical_scanner,
    ct_head_phantom,
    describe_geometry,
    materials_of,
    simulate_bins,
    tiled_detector,
    true_bins,
    with_vials,
)

_SIDE, _SLICES, _PHOTONS = 96, 6, 40_000
_DESCRIPTION = """\
format: 1
kind: ct
data: scan.npz:counts
axes: [energy, view, row, column]
values: counts
photons: scan.npz:photons
bad_pixels: scan.npz:bad_pixels
spectra: scan.npz:spectra
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng, geometry, spectra = (
        np.random.default_rng(0),
        clinical_scanner("cone", _SIDE, _SLICES, (1.0, 1.0), 90),
        bin_spectra(),
    )
    fine = with_vials(materials_of(ct_head_phantom(2 * _SIDE, rng).expand(_SLICES, -1, -1)))
    counts, photons = simulate_bins(fine, geometry, spectra, _PHOTONS, rng)
    bad = tiled_detector(geometry.rows, geometry.columns, rng)
    arrays = {
        "counts": np.where(bad, 0, counts).astype(np.uint16),
        "photons": photons,
        "bad_pixels": bad,
        "spectra": spectra,
    }
    grid = ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    return save_example(
        folder, _DESCRIPTION + describe_geometry(geometry), arrays, true_bins(fine, spectra).numpy(), grid
    )
