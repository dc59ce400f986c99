"""What a stored trajectory says of the readouts. Its unit is left open by the format, so only its shape is used."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.ramp_sampling import regridding_matrix
from hybrid_recon.mri.io.mrd.layout import REVERSE, STEPS, flag_bits, lengths
from hybrid_recon.mri.io.mrd.readouts import Readouts

_STRAY = 0.25  # how many samples a point may lie from its place on an evenly sampled line
_MOST_MISS = 3  # samples by which a spoke may pass the centre, as stored gradient delays make it
_PARALLEL = 1e-3  # the sine of the angle between readouts that counts as none
_FILLED = 0.7  # the least share of the matrix that the lines of a scan span, with partial Fourier
_OFF_GRID = 0.1  # of a step between lines or partitions


class NotStraightError(InputError):
    """The readouts are neither lines of a grid nor spokes in a plane."""


@dataclass(frozen=True)
class Paths:
    """The straight path of each of `rows`.

    Attributes:
        steps: kx + i·ky from one sample to the next, where that is widest.
        centres: the sample nearest the centre, as a fraction.
        across: the distance from the centre, in steps, to the left of the path.
        depths: kz.
        uneven: for the rows that are not evenly sampled, each sample's place along the path, in steps.
    """

    rows: np.ndarray
    steps: np.ndarray
    centres: np.ndarray
    across: np.ndarray
    depths: np.ndarray
    uneven: dict[int, np.ndarray]

    @classmethod
    def of(cls, readouts: Readouts, chosen: np.ndarray) -> Paths | None:
        """None if the readouts have no trajectory, or one of zeros."""
        if (readouts.heads["trajectory_dimensions"][chosen] < 1).any():
            return None
        found, climbs, uneven, empty = [], [], {}, 0
        for row, points in readouts.trajectories(chosen):
            if not np.isfinite(points).all():
                raise InputError(f"the trajectory of readout {row} holds NaN or infinite values")
            kx, ky, kz = np.pad(points.astype(float), ((0, 0), (0, 2))).T[:3]
            if not np.ptp(path := kx + 1j * ky):
                empty += 1
                climbs.append(np.inf if np.ptp(kz) and _is_proportional(kz, np.arange(len(kz))) else 0.0)
                continue
            step, along = _along_line(row, path)
            if np.abs(along.real - along[0].real - np.arange(len(path))).max() >= _STRAY:
                uneven[row] = along.real
            # A third dimension that is no straight line holds density weights.
            straight = _is_proportional(kz, along.real)
            climbs.append((kz[-1] - kz[0]) / abs(path[-1] - path[0]) if straight else 0.0)
            found.append((row, step, -along[0].real, along.imag.mean(), kz[0] if not np.ptp(kz) else 0.0))
        if np.isinf(climbs).any() or np.ptp(climbs) > _OFF_GRID / 10:
            raise NotStraightError("its kz changes along its readouts")
        if found and empty:
            raise InputError(f"has {empty} readouts whose stored trajectory does not move, among others that do")
        if not found:
            return None
        rows, steps, centres, across, depths = map(np.array, zip(*found, strict=True))
        return cls(rows, steps, centres, across, depths, uneven)

    @property
    def parallel(self) -> bool:
        return bool(np.abs(np.sin(np.angle(self.steps / self.steps[0]))).max() < _PARALLEL)

    @property
    def through_centre(self) -> bool:
        return bool(np.abs(self.across).max() < _MOST_MISS)

    def regrid(self, readouts: Readouts, scale: float = 1.0) -> np.ndarray:
        """Has the uneven readouts put on steps of 1 / `scale`. Returns the centres that all then have."""
        centres, counts = self.centres.copy(), lengths(readouts.heads[self.rows])
        matrices: dict[bytes, np.ndarray] = {}
        by_row = {}
        for index in np.flatnonzero(np.isin(self.rows, list(self.uneven))):
            positions = scale * self.uneven[row := int(self.rows[index])]
            first = round((positions[0] + positions[-1] - counts[index] + 1) / 2 - 0.25)
            first = (
                min(max(first, -counts[index] + 1), 0) if min(-positions[0], positions[-1]) > 1 else round(positions[0])
            )
            if (key := (positions.round(2) + 0.0).tobytes()) not in matrices:
                matrices[key] = regridding_matrix(positions, first + np.arange(counts[index]))
            by_row[row], centres[index] = matrices[key], -first
        if by_row:
            readouts.corrections.append(lambda row, samples: samples @ by_row[row] if row in by_row else samples)
        return centres


def _is_proportional(values: np.ndarray, places: np.ndarray) -> bool:
    line = values[0] + (values[-1] - values[0]) * (places - places[0]) / (places[-1] - places[0])
    return bool(np.abs(values - line).max() <= 0.01 * np.ptp(values))


def _along_line(row: int, path: np.ndarray) -> tuple[complex, np.ndarray]:
    """The step of a straight path of kx + i·ky, and its points in such steps."""
    step = (path[-1] - path[0]) / (len(path) - 1)
    along = path / (step or 1)
    if not step or np.ptp(along.imag) >= 2 * _STRAY or (np.diff(along.real) < 0).any():
        raise NotStraightError(f"the stored trajectory of readout {row} curves")
    even = np.abs(along.real - along[0].real - np.arange(len(path))).max() < _STRAY
    widest = 1.0 if even else np.diff(along.real).max()
    return step * widest, along / widest


def number_steps(
    readouts: Readouts, rows: np.ndarray, places: np.ndarray, axis: int, units: Iterable[float] = ()
) -> None:
    """Makes the counter of lines (axis 1) or partitions (2) agree with each row's stored place along that axis.

    `units` are what one step may measure in the trajectory. They show a counter that does not count skipped lines.
    """
    counter = readouts.heads["idx"][STEPS[axis - 1]]
    if not (span := np.ptp(places)):
        return
    given = counter[rows].astype(float)
    slope = np.polyfit(given, places, 1)[0] if np.ptp(given) else 0.0
    agrees = slope != 0 and np.ptp(places / slope - given) < _OFF_GRID
    gaps = np.diff(np.unique(places))
    steps = places / (abs(slope) if agrees else gaps[gaps > 1e-4 * span].min())
    size = readouts.encoding.matrix[axis]
    for unit in units if np.ptp(steps) < size / 2 else ():
        if (
            _FILLED * size <= span / unit < size
            and abs((skip := span / unit / np.ptp(steps)) - round(skip)) < _OFF_GRID
        ):
            steps, agrees = steps * round(skip), False
            break
    numbers = np.rint(steps - steps.min())
    if np.abs(steps - steps.min() - numbers).max() > _OFF_GRID:
        raise InputError(f"its stored trajectory has {'xyz'[axis]} positions that are not on an even grid of k-space")
    if not (agrees and slope > 0):
        readouts.warn(f"The counter {STEPS[axis - 1]} disagrees with the stored trajectory, which was used instead.")
        counter[rows] = numbers
    if (centre := round(counter[rows][steps.argmin()] - steps.min())) > counter[rows].min():
        readouts.encoding = readouts.encoding.centred_on(axis, centre)


def follow_lines(readouts: Readouts, paths: Paths) -> None:
    """Places parallel readouts where their trajectory has them."""
    heads, rows, encoding = readouts.heads, paths.rows, readouts.encoding
    if abs(np.sin(np.angle(paths.steps[0]))) >= _PARALLEL:
        raise InputError("its stored trajectory has parallel readouts that do not run along kx; swap its dimensions")
    reverse = paths.steps.real < 0
    heads["flags"][rows] = heads["flags"][rows] & ~flag_bits(REVERSE) | flag_bits(REVERSE) * reverse
    # A line's step against a sample's: in cycles over any one length, in shares of the matrix, or as an index.
    ratios = np.array([encoding.fov_mm[0] / encoding.fov_mm[1], encoding.matrix[0] / encoding.matrix[1], 1])
    number_steps(readouts, rows, paths.across * paths.steps.real, 1, abs(paths.steps[0]) * ratios)
    number_steps(readouts, rows, paths.depths, 2)
    scale = 1.0
    if paths.uneven:
        # The readout spans the encoded matrix. A usual unit that about gives that is taken to be the exact one.
        step, width = abs(paths.steps[0]), encoding.matrix[0]
        spanning = (width - 1) / np.ptp(next(iter(paths.uneven.values())))
        units = step * np.array([1, encoding.fov_mm[0] / encoding.image_fov_mm[0], width, width / (2 * np.pi)])
        nearest = units[np.abs(units / spanning - 1).argmin()]
        scale = nearest if abs(nearest / spanning - 1) < 0.3 else spanning
        readouts.encoding = replace(readouts.encoding, gradient=None)
    centres = np.floor(paths.regrid(readouts, scale) + np.where(reverse, 0.49, 0.51))
    if ((centres > 0) & (centres < lengths(heads[rows]))).all():
        heads["center_sample"][rows] = centres + heads["discard_pre"][rows]
