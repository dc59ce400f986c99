"""K-space (1, sample, readout, coil, ...) of BART, with its trajectory (3, sample, readout, ...) beside it."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.errors import InputError
from hybrid_recon.formats.cfl import DIMENSIONS, read_cfl
from hybrid_recon.formats.files import check_size, stem_of, suffix_of
from hybrid_recon.formats.tensors import as_complex_tensor
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.trajectory.conversions import of_arrays
from hybrid_recon.mri.trajectory.scan import TrajectoryScan

_SAMPLE, _SPOKE, _COIL, _SLICE = 1, 2, 3, 13
_STRAY = 0.25  # how many samples a point may lie from its place on an evenly sampled line
_MOST_MISS = 3  # samples by which a spoke may pass the centre, as stored gradient delays make it
_CENTRED = 0.02  # samples; a trajectory that moves its spokes by more has the gradient delays in it


def all_dimensions(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape + (1,) * (DIMENSIONS - array.ndim), order="F")


def first_block(array: np.ndarray, axes: int) -> np.ndarray:
    """Its first `axes` axes, at the start of all others."""
    return array.reshape(*array.shape[:axes], -1, order="F")[..., 0]


def is_trajectory(array: np.ndarray) -> bool:
    return array.ndim >= 2 and array.shape[0] == 3 and not first_block(array, 2).imag.any()


def trajectory_beside(path: Path, shape: tuple[int, ...]) -> Path | None:
    """The file of the same folder whose shape fits. Of several, the one whose name has that of the k-space in it."""
    fitting = []
    for other in sorted(path.parent.iterdir()) if shape[0] == 1 else ():
        with suppress(InputError):
            if suffix_of(other) == ".cfl" and is_trajectory(array := read_cfl(other)):
                sizes = all_dimensions(array).shape
                if sizes[1:3] == shape[1:3] and all(
                    own in (1, size) for own, size in zip(sizes[3:], shape[3:], strict=True)
                ):
                    fitting.append(other)
    words = _words(path)
    named = [other for other in fitting if _words(other) == words]
    if len(fitting) > 1 and len(named) != 1:
        names = ", ".join(other.name for other in fitting)
        raise InputError(
            f"has several trajectories beside it that fit ({names}); name its own {stem_of(path)}_traj.cfl"
        )
    return next(iter(named or fitting), None)


def _words(path: Path) -> list[str]:
    """Its name, less the words that only say what it holds."""
    words = stem_of(path).lower().replace("-", "_").replace(".", "_").split("_")
    return [word for word in words if word not in ("traj", "trajectory", "t", "ksp", "kspace", "k", "data", "raw")]


def read_bart_traced(kspace: np.ndarray, trajectory: np.ndarray) -> RadialScan | TrajectoryScan:
    """Both have all of BART's dimensions. The trajectory's unit is one cycle over the field of view."""
    outer = [axis for axis in reversed(range(DIMENSIONS)) if axis not in (_SLICE, _COIL, _SPOKE, _SAMPLE, 0)]
    order = [0, *outer, _SLICE, _COIL, _SPOKE, _SAMPLE]
    check_size(trajectory.shape, 48)
    points, tensor = (
        trajectory.real.astype(float).transpose(order)[..., 0, :, :],
        as_complex_tensor(kspace.transpose(order)),
    )
    tensor, leading = tensor.view(-1, *tensor.shape[-4:]), [kspace.shape[axis] for axis in (*outer, _SLICE, _SPOKE)]
    if not np.isfinite(points).all():
        raise InputError("its trajectory holds NaN or infinite values")
    if (spokes := _spokes(*points)) is None:
        points = np.broadcast_to(points, (3, *leading, tensor.shape[-1]))
        return _along_any_path(tensor, np.moveaxis(points, 0, -1).reshape(*tensor.shape[:2], *tensor.shape[3:], 3))
    (angles, along, across, step), count = spokes, tensor.shape[-1]
    # An asymmetric echo is padded until its centre is in the middle.
    centre = round(count // 2 - float(np.median(along)) + _CENTRED)
    if not 0 <= centre <= count:
        raise InputError("has spokes that do not reach the centre of k-space")
    if abs(centre - count // 2) > _MOST_MISS:
        half = max(centre, count - centre)
        tensor = torch.nn.functional.pad(tensor, (half - centre, half + centre - count))
        along = along + centre - count // 2
    all_angles = np.broadcast_to(angles, leading).reshape(*tensor.shape[:2], -1)
    return RadialScan(tensor, all_angles, round(tensor.shape[-1] * step), delays=_stored_delays(angles, along, across))


def _along_any_path(kspace: torch.Tensor, points: np.ndarray) -> TrajectoryScan:
    """The matrix is the even one that holds the trajectory. Axes within a tenth of the longest get its size."""
    sizes = 2 * np.ceil(np.abs(points).max((0, 1, 2, 3)) - 0.25).astype(int)
    sizes = np.where(sizes > 0.9 * sizes.max(), sizes.max(), sizes)
    if not np.ptp(points[..., 2]):
        points, sizes[2] = points[..., :2], kspace.shape[1]
    elif kspace.shape[1] > 1:
        raise InputError("has a trajectory with a kz, and several slices too; give each slab a file of its own")
    grid = ImageGrid.centred(sizes.tolist())
    return TrajectoryScan(of_arrays(kspace, points, grid.shape), grid)


def _spokes(kx: np.ndarray, ky: np.ndarray, kz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """Of (..., spoke, sample): the angles in degrees, the shifts of `Spokes`, and the step from sample to sample.

    None unless they are evenly sampled spokes through the centre of one plane.
    """
    path, count = kx + 1j * ky, kx.shape[-1]
    steps = (path[..., -1:] - path[..., :1]) / max(count - 1, 1)
    shifts = path / np.where(steps == 0, 1, steps) - (np.arange(count) - count // 2)
    if (
        np.ptp(kz) > _CENTRED
        or np.abs(shifts - shifts[..., :1]).max() > _STRAY
        or np.abs(shifts.imag).max() > _MOST_MISS
    ):
        return None
    if (step := float(np.abs(steps).mean())) > 1 + _CENTRED or np.ptp(np.abs(steps)) > _CENTRED * step:
        return None
    shift = shifts.mean(-1)
    return np.degrees(np.angle(steps[..., 0])), shift.real, shift.imag, min(step, 1)


def _stored_delays(angles_deg: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray | None:
    """None if all spokes are moved alike, as BART's are by half a sample: the data then shows the true delays."""
    if np.ptp(along) < _CENTRED and np.abs(across).max() < _CENTRED:
        return None
    moved = [Spokes.through_centre(angles_deg.ravel(), 1, 1).delayed(unit) for unit in np.eye(3)]
    design = np.column_stack([np.append(each.along, each.across) for each in moved])
    delays = np.linalg.lstsq(design, shifts := np.append(along, across), rcond=None)[0]
    if np.abs(design @ delays - shifts).max() > _STRAY:
        raise InputError("its trajectory moves the spokes in a way that gradient delays do not, which is not supported")
    return delays
