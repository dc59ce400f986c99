"""Scans of other kinds, and bare arrays, as blocks along a trajectory."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.trajectory.block import Block
from hybrid_recon.mri.trajectory.scan import TrajectoryScan


def with_facts_of(scan: TrajectoryScan, source: Scan) -> TrajectoryScan:
    """With all that the reader of `source` found."""
    scan.warnings = list(dict.fromkeys(source.warnings + scan.warnings))
    scan.accounts, scan.doubts = source.accounts, scan.doubts + source.doubts
    scan.acquisition, scan.frame_times = source.acquisition, source.frame_times
    return scan


def of_arrays(kspace: Tensor, points: np.ndarray, shape: tuple[int, ...], dwell_s: float | None = None) -> list[Block]:
    """From (frame, slice, coil, readout, sample), and `points` that broadcast to (frame, slice, readout, sample, axis).

    `shape` is (x, y, z), and with three axes of `points` there is one slice.
    """
    frames, depth, _, readouts, samples = kspace.shape
    points = np.broadcast_to(points, (frames, depth, readouts, samples, points.shape[-1]))
    numbers, turns = np.divmod(np.arange(readouts * samples), samples)
    return [
        Block(
            kspace[frame, z].flatten(1),
            points[frame, z].reshape(len(numbers), -1),
            numbers,
            (shape[1], shape[0]),
            (z,) if points.shape[-1] == 2 else tuple(range(shape[2])),
            frame,
            None if dwell_s is None else dwell_s * turns,
        )
        for frame, z in np.ndindex(frames, depth)
    ]


def of_spokes(scan: RadialScan, alike: bool = False) -> TrajectoryScan:
    """With its corrections of the spokes, and a field of view that holds all that they see.

    With `alike`, all frames and slices get the widest.
    """
    blocks, sides = [], [spokes.covering(kspace).side if kspace.any() else 0 for kspace, spokes in scan.slices()]
    for (frame, z), (kspace, spokes), side in zip(np.ndindex(scan.kspace.shape[:2]), scan.slices(), sides, strict=True):
        if side:
            spokes, kept = replace(spokes, side=max(sides) if alike else side), spokes.sampled.numpy()
            samples = kspace[:, spokes.sampled], spokes.trajectory[kept], kept.nonzero()[0]
            blocks.append(Block(*samples, (spokes.side,) * 2, (z,), frame, unit=scan.side / spokes.side))
    return with_facts_of(TrajectoryScan(blocks, scan.grid, scan.noise), scan)


def block_of_plane(kspace: Tensor, mask: Tensor, frame: int, z: int, line_seconds: float | None = None) -> Block:
    """Of centred (coil, ky, kx). `line_seconds` is the time from one line of the whole matrix to the next."""
    rows, columns = mask.numpy().nonzero()
    points = np.column_stack([columns - mask.shape[1] // 2, rows - mask.shape[0] // 2]).astype(float)
    seconds = None if line_seconds is None else line_seconds * points[:, 1]
    return Block(kspace[:, mask], points, rows, (mask.shape[0], mask.shape[1]), (z,), frame, seconds)


def line_direction(scan: CartesianScan) -> int:
    """−1 if the file shows that ky falls with time."""
    if scan.line_turns is None:
        return 1
    frame, z = scan.mask.flatten(2).any(2).nonzero()[0].tolist()
    turns = scan.line_turns[frame, z, scan.mask[frame, z].any(1).numpy()]
    return -1 if np.median(np.diff(turns)) < 0 else 1


def of_echo_trains(scan: CartesianScan, line_seconds: float) -> TrajectoryScan:
    """EPI, with the time at which each line was read."""
    if scan.volumetric:
        raise InputError("is a 3D Cartesian scan, and a field map is used only for slices")
    given, blocks = scan.calibration_data(), []
    for frame, z in torch.nonzero(scan.mask.flatten(2).any(2)).tolist():
        block = block_of_plane(
            scan.kspace[frame, z], scan.mask[frame, z], frame, z, line_direction(scan) * line_seconds
        )
        blocks.append(block if given["reference"] is None else replace(block, reference=given["reference"][z, None]))
    return with_facts_of(TrajectoryScan(blocks, scan.grid, given["noise"]), scan)
