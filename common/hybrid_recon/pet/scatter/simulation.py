"""Single-scatter simulation (Watson 2000; with TOF, Watson 2007) on a coarse ring of detectors, interpolated."""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import ndtr
from torch import Tensor

from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators._cpu import follow_torch_threads
from hybrid_recon.operators.blur import FWHM_PER_SIGMA
from hybrid_recon.operators.pet.geometry import MM_PER_PS
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.pet.scatter import _kernels
from hybrid_recon.pet.scatter.model import ELECTRON_KEV, THINNEST_PER_MM, EnergyWindow

_DETECTORS = 64  # in a coarse ring. Scatter is smooth, and STIR's own coarse scanner has as many.
_RINGS_A_RADIUS, _FEWEST_RINGS, _MOST_RINGS = 12, 8, 10
_POINTS = 1200  # about so many cells of the body scatter
_TOF_CELLS = 16  # across the image
_ANGLE_ENTRIES = 2048
_NEGLIGIBLE = 1e-3  # of the chance of forward scatter


class SingleScatter:
    """The scatter of one attenuation image, for any activity.

    Args:
        geometry: gives the lines; its `radius_mm` must be set, even if its beam is parallel.
        per_mm, voxel_mm: the attenuation (z, y, x), centred on the scanner, and its voxels' size along x, y and z.
        rough: with half of the rings and a third of the points, which takes a tenth of the time.
    """

    def __init__(
        self,
        geometry: PetGeometry,
        per_mm: np.ndarray,
        voxel_mm: tuple[float, float, float],
        window: EnergyWindow,
        rough: bool = False,
    ) -> None:
        follow_torch_threads()
        self._geometry, self._voxel_mm, self._by_angle = geometry, np.array(voxel_mm, float), _by_angle(window)
        self._width_mm = max(np.multiply(per_mm.shape[::-1], voxel_mm))
        reach = abs(geometry.row_ends_mm()).max()
        wanted = max(math.ceil(2 * reach / geometry.radius_mm * _RINGS_A_RADIUS) + 1, _FEWEST_RINGS)
        rings = min(
            math.ceil(min(wanted, _MOST_RINGS) / (2 if rough else 1)), len(np.unique(geometry.row_ends_mm().round(3)))
        )
        self._ring_z = np.linspace(-reach, reach, rings)
        angle, z = np.meshgrid(np.arange(_DETECTORS) * 2 * np.pi / _DETECTORS, self._ring_z, indexing="ij")
        outward = np.stack([np.cos(angle), np.sin(angle), 0 * z], -1).reshape(-1, 3)
        self._detectors = geometry.radius_mm * outward + z.reshape(-1, 1) * [0, 0, 1]
        self._points, amounts = _scatter_points(
            per_mm, self._voxel_mm, geometry.radius_mm, _POINTS // (3 if rough else 1)
        )

        ways = self._detectors[:, None] - self._points
        distances = np.linalg.norm(ways, axis=2)
        ways /= distances[..., None]
        depths = self._integrals(per_mm, 1, 1.0)[..., 0]
        weights = np.sqrt(amounts) * (ways * outward[:, None]).sum(2) / distances**2 * np.exp(-depths)
        self._legs = np.dstack([ways, distances, depths, weights]).astype(np.float32)

        self._lines = _line_weights(geometry)
        needed = self._lines.getnnz(0).reshape(_DETECTORS, _DETECTORS) > 0
        self._across = np.nonzero(np.triu(needed | needed.T))
        first, second = (rings * ends[:, None, None] for ends in self._across)
        pairs = np.broadcast_arrays(first + np.arange(rings)[:, None], second + np.arange(rings))
        self._pairs = np.stack(pairs, -1).reshape(-1, 2)

    def __call__(self, activity: np.ndarray) -> Tensor:
        """(tof, view, row, column), as the line integrals that would give as many counts without attenuation.

        `activity` is on the grid of the attenuation.
        """
        geometry, coarse = self._geometry, self._coarse(activity)
        (views, rows, columns), (first, second) = geometry.sinogram_shape[-3:], geometry.row_ends_mm()
        along = self._ring_weights(first)[:, :, None] * self._ring_weights(second)[:, None]
        along_z = torch.from_numpy(along.reshape(rows, -1)).float()
        # What a pair of the same detectors counts of a unit line integral is its cosines over its squared length.
        chords = 4 * (geometry.radius_mm**2 - _distances(geometry, geometry.axis_distances) ** 2)
        per_true = torch.from_numpy((2 * geometry.radius_mm * (1 + (second - first)[:, None] ** 2 / chords)) ** 2)
        sinogram = torch.empty(len(coarse), views, rows, columns)
        for out, values in zip(sinogram, coarse, strict=True):
            lines = torch.from_numpy(self._lines @ values).view(views, columns, -1)
            torch.matmul(along_z, lines.mT, out=out).clamp_min_(0).mul_(per_true.float())
        return sinogram

    def _coarse(self, activity: np.ndarray) -> np.ndarray:
        """(tof, first detector × second, first ring × second)."""
        geometry = self._geometry
        bins, rings, cell_mm = geometry.tof_bins, len(self._ring_z), self._width_mm / _TOF_CELLS
        cells, reach = (_TOF_CELLS, _TOF_CELLS) if bins > 1 else (1, 0)
        emission = self._integrals(activity, cells, cell_mm)
        sums = _kernels.pair_sums(self._pairs, self._legs, emission, self._by_angle, cell_mm, reach)
        shares = np.ones((1, 1), np.float32)
        if bins > 1:
            edges = centred_positions(bins - 1, geometry.tof_bin_ps * MM_PER_PS)
            offsets = edges - (np.arange(sums.shape[2])[:, None] - reach + 0.5) * cell_mm
            below = ndtr(offsets * FWHM_PER_SIGMA / (geometry.tof_fwhm_ps * MM_PER_PS))
            shares = np.diff(below, prepend=0, append=1).astype(np.float32)
        values = ((sums[:, 0] @ shares)[:, ::-1] + sums[:, 1] @ shares).reshape(-1, rings, rings, bins)
        whole = np.zeros((_DETECTORS, _DETECTORS, rings, rings, bins), np.float32)
        whole[self._across[::-1]] = values.swapaxes(1, 2)[..., ::-1]
        whole[self._across] = values
        return np.ascontiguousarray(np.moveaxis(whole.reshape(_DETECTORS**2, rings**2, bins), 2, 0))

    def _integrals(self, image: np.ndarray, cells: int, cell_mm: float) -> np.ndarray:
        bordered = np.pad(np.asarray(image, np.float32), 1)
        return _kernels.leg_integrals(bordered, self._voxel_mm, self._points, self._detectors, cells, cell_mm)

    def _ring_weights(self, z: np.ndarray) -> np.ndarray:
        """(z, coarse ring)."""
        rings = len(self._ring_z)
        return CubicSpline(self._ring_z, np.eye(rings))(z) if rings > 1 else np.ones((len(z), 1))


def _scatter_points(
    per_mm: np.ndarray, voxel_mm: np.ndarray, radius_mm: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The centre of mass (point, 3) of each cell of the body, and its attenuation times its volume."""
    z, y, x = np.meshgrid(*map(centred_positions, per_mm.shape, voxel_mm[::-1]), indexing="ij")
    body = (per_mm > THINNEST_PER_MM) & (np.hypot(x, y) < 0.95 * radius_mm)
    places, amounts = np.stack([x[body], y[body], z[body]], 1), per_mm[body] * voxel_mm.prod()
    side = (body.sum() * voxel_mm.prod() / count) ** (1 / 3)
    cell = np.unique(np.floor(places / side), axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(cell, amounts)
    return np.stack([np.bincount(cell, amounts * along) / totals for along in places.T], 1), totals


def _by_angle(window: EnergyWindow) -> np.ndarray:
    """See `pair_sums`. At 511 keV all attenuation in tissue is Compton's."""
    cosine = np.linspace(-1, 1, _ANGLE_ENTRIES + 1)
    energy = 1 / (2 - cosine)
    klein_nishina = energy**2 * (energy + 1 / energy - 1 + cosine**2) / 2
    counted = window.accepted(ELECTRON_KEV * energy)
    chance = klein_nishina / _cross_section(np.ones(1)) * counted / counted[-1]
    chance[chance < _NEGLIGIBLE * chance[-1]] = 0
    return np.stack([chance, _cross_section(energy) / _cross_section(np.ones(1)) - 1], 1).astype(np.float32)


def _cross_section(energy: np.ndarray) -> np.ndarray:
    """Klein and Nishina's total, in squares of the classical electron radius. `energy` is in units of 511 keV."""
    grown = 1 + 2 * energy
    logarithm = np.log(grown) / energy
    terms = (1 + energy) / energy**2 * (2 * (1 + energy) / grown - logarithm) + logarithm / 2
    return 2 * np.pi * (terms - (1 + 3 * energy) / grown**2)


def _distances(geometry: PetGeometry, distances: np.ndarray) -> np.ndarray:
    """Lines between flat blocks may graze the nearest cylinder, or miss it."""
    return distances.clip(-0.98 * geometry.radius_mm, 0.98 * geometry.radius_mm)


def _line_weights(geometry: PetGeometry) -> sparse.csr_matrix:
    """(view × column, first detector × second): Catmull-Rom interpolation in the angles of a line's two ends."""
    lines = geometry.lines()
    opening = np.arccos(_distances(geometry, lines.distance) / geometry.radius_mm)
    taps, weights = [], []
    for end in (lines.angle - opening, lines.angle + opening):
        below, t = np.divmod(end.ravel() * _DETECTORS / (2 * np.pi), 1)
        taps.append((below.astype(int)[:, None] + np.arange(-1, 3)) % _DETECTORS)
        cubics = np.array([[-1, 2, -1, 0], [3, -5, 0, 2], [-3, 4, 1, 0], [1, -1, 0, 0]]) / 2
        weights.append((np.vander(t, 4) @ cubics.T).astype(np.float32))
    values, places = weights[0][:, :, None] * weights[1][:, None], taps[0][:, :, None] * _DETECTORS + taps[1][:, None]
    starts = np.arange(0, values.size + 1, values[0].size)
    return sparse.csr_matrix((values.ravel(), places.ravel(), starts), (len(values), _DETECTORS**2))
