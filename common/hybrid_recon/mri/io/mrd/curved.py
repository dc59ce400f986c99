"""Readouts that are neither lines of a grid nor spokes in a plane: their stored trajectory is used as it is."""

from dataclasses import replace

import numpy as np
import torch

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.frames import Frames
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.layout import DIRECTIONS, STEPS, group_numbers, lengths
from hybrid_recon.mri.io.mrd.placement import separate_calibration
from hybrid_recon.mri.io.mrd.readouts import Readouts, place
from hybrid_recon.mri.io.mrd.reconcile import add_table_offset, fit_partitions
from hybrid_recon.mri.io.mrd.trajectory import number_steps
from hybrid_recon.mri.trajectory.block import Block, pooled
from hybrid_recon.mri.trajectory.calibration import dense_lines, fitted_centre
from hybrid_recon.mri.trajectory.scan import TrajectoryScan
from hybrid_recon.mri.trajectory.units import in_cycles
from hybrid_recon.operators import ifftc
from hybrid_recon.operators.fourier import centre_slice

_SAME_POINT = 0.01  # in cycles over the field of view


def read_curved_mrd(
    readouts: Readouts, unit: str | None = None, dwell_us: float | None = None, dynamic: bool = False
) -> TrajectoryScan:
    """The image has the header's `reconSpace`. Averages become further samples, and the other repeats frames."""
    heads, imaging = readouts.heads, readouts.imaging
    check_size((readouts.coils, int(lengths(heads[imaging]).sum())), 24)
    traced = imaging | (readouts.calibrating & (heads["trajectory_dimensions"] > 1))
    paths = {row: points[:, :3].astype(float) for row, points in readouts.trajectories(traced)}
    if len({points.shape[1] for points in paths.values()}) > 1 or next(iter(paths.values())).shape[1] < 2:
        raise InputError("its stored trajectory does not give kx and ky for every readout")
    third = np.concatenate([points[:, 2:].ravel() for points in paths.values()])
    # Density weights, which many writers put there, are never negative.
    has_kz = bool(
        len(third) and third.min() < 0 < third.max() and any(np.ptp(points[:, 2]) for points in paths.values())
    )
    stacked = _fit_encoding(readouts, paths, has_kz)
    encoding = readouts.encoding
    points, warnings = in_cycles(
        np.concatenate([each[:, : 2 + has_kz] for each in paths.values()]),
        encoding.matrix,
        encoding.fov_mm,
        "1/m" if readouts.header.from_sequence else unit,
    )
    paths = dict(zip(paths, np.split(points, np.cumsum([len(each) for each in paths.values()])[:-1]), strict=True))
    grid, slice_order, geometry_warnings = arrange_slices(heads[imaging], encoding, encoding.matrix)
    series, (nx, ny, nz) = Frames.of(readouts, radial=True, dynamic=dynamic), encoding.matrix.tolist()
    depths = np.zeros(len(heads), int)
    if stacked:
        depths[traced] = place(heads["idx"][STEPS[1]][traced], encoding, encoding.matrix, 2)
    elif not has_kz:
        depths[traced] = [slice_order.index(n) if n in slice_order else -1 for n in heads["idx"]["slice"][traced]]

    def block_of(rows: np.ndarray) -> Block:
        numbers, samples = zip(*readouts.take(rows), strict=True)
        counts, first = [each.shape[1] for each in samples], numbers[0]
        dwells = [1e-6 * (dwell_us or heads["sample_time_us"][row]) for row in numbers]
        times = np.concatenate([dwell * np.arange(count) for dwell, count in zip(dwells, counts, strict=True)])
        own = np.concatenate([paths[row] for row in numbers])
        kspace, slices = (
            torch.from_numpy(np.concatenate(samples, 1)),
            tuple(range(nz)) if has_kz else (int(depths[first]),),
        )
        known = int(series.numbers[first]), times if min(dwells) > 0 else None
        return Block(kspace, own, np.repeat(numbers, counts), (ny, nx), slices, *known)

    groups = group_numbers(series.numbers, depths)
    blocks = [block_of(imaging & (groups == group)) for group in np.unique(groups[imaging])]
    if stacked:
        frames = ([each for each in blocks if each.frame == frame] for frame in range(series.count))
        blocks = [each for partitions in frames for each in _unstacked(partitions, nz, grid.shape[2])]
    elif (calibrating := readouts.calibrating & ~imaging).any():
        if traced[calibrating].all():
            references = {}
            for depth in np.unique(depths[calibrating & (depths >= 0)]):
                own = block_of(calibrating & (depths == depth))
                references[own.slices] = fitted_centre(
                    own, torch.eye(readouts.coils, dtype=torch.complex64), dense_lines(own)
                )
            blocks = [replace(each, reference=references.get(each.slices)) for each in blocks]
        elif (lines := separate_calibration(readouts, slice_order)) is not None:
            lines = ifftc(lines, (0,)) if has_kz else lines
            blocks = [replace(b, reference=part) if (part := lines[list(b.slices)]).any() else b for b in blocks]
    if len(blocks[0].slices) > grid.shape[2]:  # A volume that is solved whole keeps its oversampling along z.
        encoding = encoding.resized(2, nz, image_fov_mm=encoding.fov_mm[2])
        grid = arrange_slices(heads[imaging], encoding, encoding.matrix)[0]
    scan = TrajectoryScan(blocks, grid, readouts.noise_samples())
    scan.frame_times, scan.acquisition = series.series_times(readouts), series.acquisition(readouts, grid)
    scan.warnings += readouts.warnings + warnings + geometry_warnings
    return scan


def _fit_encoding(readouts: Readouts, paths: dict[int, np.ndarray], has_kz: bool) -> bool:
    """Makes the encoded plane the image's, since writers put the readouts' sizes there. True for a stack."""
    encoding = readouts.encoding
    if has_kz:
        if encoding.image_matrix[2] == 1:
            raise InputError(
                "its trajectory has a kz, and its header's reconSpace has one slice; give the volume's matrix"
            )
        readouts.encoding = replace(encoding, matrix=encoding.image_matrix, fov_mm=encoding.image_fov_mm)
        for name in DIRECTIONS * readouts.header.is_from("siemens"):  # See `fit_partitions`.
            readouts.heads[name] *= -1
    else:
        rows = np.array([row for row, points in paths.items() if points.shape[1] > 2 and not np.ptp(points[:, 2])], int)
        if len(rows) == len(paths):
            number_steps(readouts, rows, np.array([paths[row][0, 2] for row in rows]), 2)
        fit_partitions(readouts)
        encoding = readouts.encoding
        plane = {
            name: np.append(getattr(encoding, f"image_{name}")[:2], getattr(encoding, name)[2])
            for name in ("matrix", "fov_mm")
        }
        readouts.encoding = replace(encoding, matrix=plane["matrix"], fov_mm=plane["fov_mm"])
    add_table_offset(readouts)
    return not has_kz and bool(readouts.encoding.matrix[2] > 1)


def _unstacked(partitions: list[Block], depth: int, slices: int) -> list[Block]:
    """The slices of a stack whose partitions are all there and alike; otherwise one volume, with a kz for each."""
    first = partitions[0]
    alike = all(
        b.points.shape == first.points.shape and np.abs(b.points - first.points).max() < _SAME_POINT for b in partitions
    )
    if alike and len(partitions) == depth:
        planes = ifftc(torch.stack([each.kspace for each in partitions]), (0,))[centre_slice(depth, slices)]
        return [replace(first, kspace=kspace, slices=(z,)) for z, kspace in enumerate(planes)]
    points = np.concatenate(
        [np.pad(b.points, ((0, 0), (0, 1)), constant_values=b.slices[0] - depth // 2) for b in partitions]
    )
    seconds = (
        None if first.seconds is None else np.concatenate([b.seconds for b in partitions if b.seconds is not None])
    )
    return [replace(pooled(partitions), points=points, slices=tuple(range(depth)), seconds=seconds)]
