"""Cartesian readouts of several slices at once, with a single-band reference of each slice."""

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.sampling import peak_offset
from hybrid_recon.mri.io.mrd.cartesian import read_cartesian_mrd
from hybrid_recon.mri.io.mrd.geometry import arrange_slices
from hybrid_recon.mri.io.mrd.placement import separate_calibration
from hybrid_recon.mri.io.mrd.readouts import Readouts
from hybrid_recon.mri.trajectory.conversions import block_of_plane, line_direction, with_facts_of
from hybrid_recon.mri.trajectory.multiband import as_volume, find_bands
from hybrid_recon.mri.trajectory.scan import TrajectoryScan


def require_reference(readouts: Readouts) -> None:
    bands, slices = readouts.encoding.multiband, np.unique(readouts.heads["idx"]["slice"][readouts.calibrating])
    if not len(slices) or len(slices) % bands:
        raise InputError(
            f"is a multiband scan, with {bands} slices in each readout, and has a single-band reference of "
            f"{len(slices)} slices; it needs one of every slice, flagged as a separate calibration"
        )


def read_multiband_mrd(readouts: Readouts, line_seconds: float | None = None) -> TrajectoryScan:
    """The reference says where the slices lie."""
    encoding, calibrating = readouts.encoding, readouts.calibrating & ~readouts.imaging
    grid, order, warnings = arrange_slices(readouts.heads[calibrating], encoding, encoding.padded_matrix())
    readouts.calibrating = np.zeros_like(calibrating)
    groups = read_cartesian_mrd(readouts)
    readouts.calibrating = calibrating
    reference = separate_calibration(readouts, order, groups.kspace.shape[-1])
    assert reference is not None
    reference = reference.roll([-shift for shift in peak_offset(reference[None], False)[1:]], (2, 3))
    seconds, blocks, taken = line_seconds and line_seconds * line_direction(groups), [], set[tuple[int, ...]]()
    for z in range(groups.kspace.shape[1]):
        planes = enumerate(zip(groups.kspace[:, z], groups.mask[:, z], strict=True))
        if frames := [
            block_of_plane(kspace, mask, frame, z, seconds) for frame, (kspace, mask) in planes if mask.any()
        ]:
            found = find_bands(frames[0], reference, encoding.multiband)
            if found[0] in taken:
                raise InputError(
                    f"is a multiband scan in which two groups both match the slices {found[0]} of its reference"
                )
            taken.add(found[0])
            blocks += [as_volume(each, reference, found) for each in frames]
    scan = TrajectoryScan(blocks, grid, groups.calibration_data()["noise"])
    groups.warnings = [each for each in groups.warnings if "evenly spaced stack" not in each] + warnings
    return with_facts_of(scan, groups)
