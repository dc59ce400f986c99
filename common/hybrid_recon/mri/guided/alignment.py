"""Brings an image of another contrast onto a scan's grid."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.resampling import resample_onto
from hybrid_recon.errors import InputError
from hybrid_recon.evaluation.fidelity import POOR_MATCH
from hybrid_recon.mri.guided.registration import register


@dataclass(frozen=True)
class AlignedGuide:
    """`volume` is (z, y, x), and zero where the guide does not reach, or everywhere if it does not match."""

    volume: Tensor
    diagnostics: dict[str, float]
    warnings: list[str]


def align_guide(guide: np.ndarray, affine: np.ndarray, image: np.ndarray, grid: ImageGrid, rigid: bool) -> AlignedGuide:
    """Places `guide` by its `affine` and, if `rigid`, registers it to the scan's `image`. Both are (z, y, x)."""
    guide, warnings = guide.clip(0), []
    if not np.ptp(guide) > 0:
        raise InputError("is empty or uniform, so it cannot guide")
    guide, image = guide / guide.max(), image / image.max()
    anatomy = image > 0.15 * np.quantile(image, 0.99)

    def coverage(affine: np.ndarray) -> float:
        return float(resample_onto(np.zeros_like(guide), affine, grid, order=0)[1][anatomy].mean())

    # A scan that gives no position is centred on the origin, where its guide need not be.
    if np.allclose(_middle(grid.affine, grid.shape), 0, atol=1e-3) and coverage(affine) < 0.7:
        affine = affine.copy()
        affine[:3, 3] -= _middle(affine, guide.shape[::-1])
        warnings.append("The scan has no position of its own, so the guide was centred on it.")
    if (before := coverage(affine)) < 0.1:
        raise InputError("lies outside the scan, by their headers")
    diagnostics = {}
    if rigid:
        motion = register(image, grid, guide, affine)
        # Beyond its ends the guide repeats its last slice, so a thin one can slide off the scan and still match.
        if coverage(np.linalg.solve(motion.matrix, affine)) <= before / 2:
            motion = register(image, grid, guide, affine, in_plane=True)
        affine = np.linalg.solve(motion.matrix, affine)
        diagnostics = {"guide_shift_mm": round(motion.shift_mm, 2), "guide_turn_deg": round(motion.turn_deg, 2)}
    volume, covered = resample_onto(guide, affine, grid, order=3)
    # One slice beyond the guide's end, its last slice still helps.
    covered = ndimage.binary_dilation(covered, np.ones((3, 1, 1), bool))
    if (missed := 1 - covered[anatomy].mean()) > 0.05:
        warnings.append(f"The guide misses {missed:.0%} of the anatomy, where the image is poorer.")
    volume = volume.clip(0) * covered
    diagnostics["guide_match"] = round(edge_agreement(image, volume, anatomy & covered), 3)
    if diagnostics["guide_match"] < POOR_MATCH:
        # A network would draw faint traces of its anatomy into the image.
        volume = np.zeros_like(volume)
        warnings.append("The guide's edges do not follow the scan's. Check its subject, orientation and voxel size.")
    return AlignedGuide(torch.from_numpy(volume), diagnostics, warnings)


def edge_agreement(image: np.ndarray, guide: np.ndarray, region: np.ndarray) -> float:
    """1 where the edges of two volumes run alike, whatever their contrast, and 0 where they are unrelated.

    The outline is left out, since any two heads share it.
    """
    if not region.any():
        return 0.0
    filled = ndimage.binary_fill_holes(ndimage.binary_closing(region, np.ones((1, 7, 7))), np.ones((1, 3, 3)))
    inner = ndimage.minimum_filter(filled, (1, *(max(size // 7, 1) for size in region.shape[1:])), mode="constant")
    turns = []
    for volume in (image, guide):
        slopes = [ndimage.gaussian_filter(volume, (0, 2, 2), order) for order in ((0, 0, 1), (0, 1, 0))]
        slope = (slopes[0] + 1j * slopes[1])[inner if inner.any() else region]
        # Squaring makes an edge and its inverse the same.
        turn = slope**2 / (abs(slope) ** 2 + np.median(abs(slope)) ** 2 + 1e-20)
        turns.append(turn - turn.mean())
    return float(np.vdot(*turns).real / (np.linalg.norm(turns[0]) * np.linalg.norm(turns[1]) + 1e-20))


def _middle(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return (affine @ [*(np.array(shape) - 1) / 2, 1])[:3]
