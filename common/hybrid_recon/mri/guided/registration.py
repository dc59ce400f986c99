"""Rigid registration between contrasts, by ITK's Mattes mutual information. Volumes are (z, y, x)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.resampling import resample_onto

_LEVELS = ((4.0, 8_000, 2.0), (2.0, 20_000, 0.6), (0.8, 80_000, 0.2))  # smoothing and first step in pixels; samples
_MARGIN_MM = 15
_FEWEST_SLICES = 4  # With fewer, a tilt cannot be told from a shift.


@dataclass(frozen=True)
class RigidMotion:
    """`matrix` takes a point of the scan, in LPS mm, to the same anatomy in the guide."""

    matrix: np.ndarray
    shift_mm: float
    turn_deg: float


def register(
    image: np.ndarray, grid: ImageGrid, guide: np.ndarray, affine: np.ndarray, in_plane: bool = False
) -> RigidMotion:
    """How the patient moved between an `image` on `grid` and a `guide`, which `affine` places.

    With `in_plane`, only movements within the slices are sought.
    """
    import SimpleITK as sitk  # Only a guide needs it. ITK's own wrapping of registration takes ten seconds to load.

    # ITK sees both along the grid's own axes and about its middle, so it needs no direction.
    voxel_mm = np.array(grid.voxel_mm)
    to_patient = grid.affine @ np.linalg.inv(ImageGrid.centred(grid.shape, grid.voxel_mm).affine)
    margin = np.ceil(_MARGIN_MM / voxel_mm).clip(2, 32).astype(int)
    wider = ImageGrid.centred((grid.shape + 2 * margin).tolist(), grid.voxel_mm)
    moving, _ = resample_onto(guide, affine, ImageGrid(wider.shape, to_patient @ wider.affine))

    def level(volume: np.ndarray, sigma: float) -> Any:
        # Without its few brightest voxels, which are mostly fat, the histogram resolves the tissue.
        volume = volume.clip(0, np.quantile(volume[:, ::3, ::3], 0.98))
        smooth = ndimage.gaussian_filter(volume, sigma * voxel_mm.min() / voxel_mm[::-1], mode="nearest")
        view = sitk.GetImageFromArray(np.ascontiguousarray(smooth / (smooth.max() or 1), np.float32))
        view.SetSpacing(voxel_mm.tolist())
        view.SetOrigin((-(np.array(volume.shape[::-1]) - 1) / 2 * voxel_mm).tolist())
        return view

    transform, radius = sitk.Euler3DTransform(), float((voxel_mm * grid.shape).max()) / 4
    # Three turns and three shifts, weighed so that a step of 1 moves the anatomy by about 1 mm.
    scales = np.array([radius**2] * 3 + [1.0] * 3)
    scales[[0, 1]] *= 1e9 if in_plane or grid.shape[2] < _FEWEST_SLICES else 1
    scales[5] *= 1e9 if in_plane else 1
    for sigma, samples, step in _LEVELS:
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsMattesMutualInformation(40)
        method.MetricUseFixedImageGradientFilterOff()
        method.MetricUseMovingImageGradientFilterOff()
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(min(samples / image.size, 1.0), 1)
        method.SetOptimizerAsRegularStepGradientDescent(
            learningRate=step * voxel_mm.min(),
            minStep=0.04 * step * voxel_mm.min(),
            numberOfIterations=60,
            relaxationFactor=0.6,
            gradientMagnitudeTolerance=1e-12,
        )
        method.SetOptimizerScales(scales.tolist())
        method.SetInitialTransform(transform, inPlace=True)
        method.Execute(level(image, sigma), level(moving, sigma))
    motion = np.eye(4)
    motion[:3, :3], motion[:3, 3] = np.reshape(transform.GetMatrix(), (3, 3)), transform.GetTranslation()
    turn = np.degrees(np.arccos(min((np.trace(motion) - 2) / 2, 1)))
    return RigidMotion(
        to_patient @ motion @ np.linalg.inv(to_patient), float(np.linalg.norm(motion[:3, 3])), float(turn)
    )
