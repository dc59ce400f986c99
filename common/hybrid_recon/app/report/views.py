"""How a plane of the image is turned on the page, so that it faces a radiologist as usual."""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_recon.core.grid import ImageGrid

# By the patient's axis that is normal to the plane: its name, and where rightwards and downwards point in LPS.
_CONVENTIONS = (
    ("Sagittal", (0, 1, 0), (0, 0, -1)),
    ("Coronal", (1, 0, 0), (0, 0, -1)),
    ("Axial", (1, 0, 0), (0, 1, 0)),
)
_OBLIQUE = 0.3  # the share of a direction along a second axis from which that axis is named too


@dataclass(frozen=True)
class View:
    """Axes are 0, 1 and 2 for a voxel's x, y and z. Each pair is for rightwards and downwards.

    Attributes:
        flips: whether the voxel's index falls in that direction.
        letters: the patient's sides at the left, right, top and bottom.
    """

    name: str
    normal: int
    axes: tuple[int, int]
    flips: tuple[bool, bool]
    letters: tuple[str, str, str, str]
    size_mm: tuple[float, float]

    @classmethod
    def of(cls, grid: ImageGrid, normal: int, index: int = 0) -> "View":
        """Of the plane at `index` along the axis `normal`. The index matters only if the slices are not one stack."""
        steps = (grid.slice_affines[index] if grid.slice_affines and normal == 2 else grid.affine)[:3, :3].T
        lengths = np.linalg.norm(steps, axis=1)
        directions = steps / lengths.clip(1e-30)[:, None]
        first, second = (axis for axis in range(3) if axis != normal)
        name, right, down = _CONVENTIONS[int(np.abs(np.cross(directions[first], directions[second])).argmax())]
        rightwards, downwards = directions @ right, directions @ down
        if abs(rightwards[second]) + abs(downwards[first]) > abs(rightwards[first]) + abs(downwards[second]):
            first, second = second, first
        flips = bool(rightwards[first] < 0), bool(downwards[second] < 0)
        across, along = directions[first] * (-1) ** flips[0], directions[second] * (-1) ** flips[1]
        letters = _side(-across), _side(across), _side(-along), _side(along)
        name += ", oblique" * (max(map(len, letters)) > 1)
        width, height = (float(lengths[axis] * grid.shape[axis]) for axis in (first, second))
        return cls(name, normal, (first, second), flips, letters, (width, height))

    @property
    def aspect(self) -> float:
        """The width over the height."""
        return self.size_mm[0] / self.size_mm[1]

    def turned(self, plane: np.ndarray) -> np.ndarray:
        """From what is left of (z, y, x) without the normal, to the picture's (row, column)."""
        plane = plane if self.axes[0] < self.axes[1] else plane.T
        return plane[:: (-1) ** self.flips[1], :: (-1) ** self.flips[0]]

    def cut(self, volume: np.ndarray, index: int) -> np.ndarray:
        """The picture of one plane of (z, y, x)."""
        return self.turned(np.moveaxis(volume, 2 - self.normal, 0)[index])


def stack_axis(grid: ImageGrid) -> int:
    """The axis of (x, y, z) that the report goes through slice by slice."""
    return 2 if grid.slice_affines else 2 - grid.slice_axis


def _side(direction: np.ndarray) -> str:
    """The side of the patient that a direction in LPS points to. An oblique one has two letters."""
    named = [
        axis for axis in np.argsort(-np.abs(direction)) if abs(direction[axis]) > _OBLIQUE * math.hypot(*direction)
    ]
    return "".join(("RAI", "LPS")[int(direction[axis] > 0)][axis] for axis in named)
