"""The sums of single-scatter simulation. Positions are (x, y, z) in mm, about the centre of the images (z, y, x)."""

import math

import numpy as np
from numba import njit, prange


@njit(inline="always")
def _sample(image: np.ndarray, x: float, y: float, z: float) -> float:
    """Trilinear, at an index inside the image."""
    i, j, k = int(z), int(y), int(x)
    total = 0.0
    for upper in range(2):
        near = image[i + upper, j, k] + (x - k) * (image[i + upper, j, k + 1] - image[i + upper, j, k])
        far = image[i + upper, j + 1, k] + (x - k) * (image[i + upper, j + 1, k + 1] - image[i + upper, j + 1, k])
        total += (z - i if upper else 1 - z + i) * (near + (y - j) * (far - near))
    return total


@njit(cache=True, parallel=True, fastmath=True)
def leg_integrals(
    image: np.ndarray, voxel_mm: np.ndarray, points: np.ndarray, detectors: np.ndarray, cells: int, cell_mm: float
) -> np.ndarray:
    """(detector, point, cell): the integral of `image` over each `cell_mm` of the way from a point to a detector.

    The image has a border of zeros, and the last cell takes the rest of the way.
    """
    out = np.zeros((len(detectors), len(points), cells), np.float32)
    nz, ny, nx = image.shape
    step = voxel_mm[0]
    for detector in prange(len(detectors)):
        for point in range(len(points)):
            px, py, pz = points[point]
            dx, dy, dz = detectors[detector, 0] - px, detectors[detector, 1] - py, detectors[detector, 2] - pz
            length = math.sqrt(dx * dx + dy * dy + dz * dz)
            for number in range(int(length / step)):
                distance = (number + 0.5) * step
                x = (px + dx * distance / length) / voxel_mm[0] + (nx - 1) / 2
                y = (py + dy * distance / length) / voxel_mm[1] + (ny - 1) / 2
                z = (pz + dz * distance / length) / voxel_mm[2] + (nz - 1) / 2
                if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
                    break
                out[detector, point, min(int(distance / cell_mm), cells - 1)] += step * _sample(image, x, y, z)
    return out


@njit(cache=True, parallel=True, fastmath=True)
def pair_sums(
    pairs: np.ndarray, legs: np.ndarray, emission: np.ndarray, by_angle: np.ndarray, cell_mm: float, reach: int
) -> np.ndarray:
    """(pair, 2, cell): the scatter whose source lay on the leg to each of the pair's two detectors.

    Args:
        pairs: (pair, 2), of detectors.
        legs: (detector, point, 6): the unit vector to the detector, its distance, the integral of attenuation, and
            the weight of the leg at 511 keV.
        emission: from `leg_integrals`.
        by_angle: (entry, 2), for cosines of the scattering angle from −1 to 1: the chance of being scattered that way
            and counted, and by what share the attenuation has grown.
        reach: the cell at the middle of the line. Cells rise toward the leg's own detector. 0 is for no TOF.
    """
    cells, entries = emission.shape[2], len(by_angle) - 1
    out = np.zeros((len(pairs), 2, 2 * reach + cells), np.float32)
    for pair in prange(len(pairs)):
        first, second = pairs[pair]
        for point in range(legs.shape[1]):
            cosine = np.float32(0)
            for axis in range(3):
                cosine -= legs[first, point, axis] * legs[second, point, axis]
            entry = min(max(int((cosine + 1) / 2 * entries + 0.5), 0), entries)
            if by_angle[entry, 0] == 0:
                continue
            weight = by_angle[entry, 0] * legs[first, point, 5] * legs[second, point, 5]
            shift = min(max(round((legs[second, point, 3] - legs[first, point, 3]) / (2 * cell_mm)), -reach), reach)
            for end in range(2):
                own, other, start = (second, first, reach - shift) if end else (first, second, reach + shift)
                share = weight * np.exp(-by_angle[entry, 1] * legs[other, point, 4])
                for cell in range(cells):
                    out[pair, end, np.uint64(start + cell)] += share * emission[own, point, cell]
    return out
