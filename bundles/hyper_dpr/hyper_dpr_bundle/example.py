"""The built-in example: a NEMA-like torso with six hot spheres, in 16 direct planes of few counts."""

from pathlib import Path

import numpy as np

from hybrid_recon.bundle import save_example
from hybrid_recon.pet import (
    FLUORINE_18,
    Tracer,
    attenuation_factors,
    attenuation_from_ct,
    coarsened,
    direct_scanner,
    expected_scan,
    nema_phantom,
    with_noise,
)

_BACKGROUND_BQ_PER_ML, _DURATION_S = 5300, 40
_DESCRIPTION = """\
format: 1
kind: pet
data: scan.npz:counts
axes: [view, row, column]
geometry:
  beam: parallel
  angles_deg: {{start: 0, step: 1.5}}
  column_mm: 3.5
  row_mm: 3
attenuation: scan.npz:attenuation
normalization: scan.npz:normalization
background: scan.npz:background
psf_fwhm_mm: 5
calibration: {calibration:.6e}
duration_s: {duration_s}
injected_mbq: 370
weight_kg: 70
"""


def write_example(folder: Path) -> Path:
    """Writes `scan.yaml`, its arrays and `truth.nii.gz` into `folder`, and returns the description's path."""
    rng, geometry = np.random.default_rng(0), direct_scanner((96, 96, 16), (3.5, 3.5, 3.0), 120)
    activity, hounsfield, _ = nema_phantom((32, 192, 192), (1.75, 1.75, 1.5))
    activity, per_mm = _BACKGROUND_BQ_PER_ML * activity, coarsened(attenuation_from_ct(hounsfield), geometry)
    scan = with_noise(expected_scan(activity, per_mm, geometry, rng, trues=4e6), rng)
    gains = scan.efficiency / attenuation_factors(per_mm, geometry)
    arrays = {
        "counts": scan.counts,
        "attenuation": per_mm,
        "normalization": gains / gains.mean(),
        "background": scan.background,
    }
    # The truth is the activity at the start, and the counts are of its mean.
    surviving = Tracer(half_life_s=FLUORINE_18.half_life_s).surviving(0, _DURATION_S)
    description = _DESCRIPTION.format(calibration=float(gains.mean()) / surviving, duration_s=_DURATION_S)
    return save_example(folder, description, arrays, coarsened(activity, geometry).numpy(), scan.grid)
