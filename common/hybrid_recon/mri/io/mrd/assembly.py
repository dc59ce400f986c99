"""From the readouts of any vendor to a scan of the kind that they are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.cartesian import read_cartesian_mrd
from hybrid_recon.mri.io.mrd.curved import read_curved_mrd
from hybrid_recon.mri.io.mrd.dynamic import has_frames, read_dynamic_mrd
from hybrid_recon.mri.io.mrd.echo_trains import correct_echoes
from hybrid_recon.mri.io.mrd.layout import STEPS
from hybrid_recon.mri.io.mrd.multiband import read_multiband_mrd, require_reference
from hybrid_recon.mri.io.mrd.radial import read_radial_mrd
from hybrid_recon.mri.io.mrd.readouts import Readouts
from hybrid_recon.mri.io.mrd.reconcile import (
    add_table_offset,
    fit_partitions,
    fit_plane,
    fit_slices,
    number_unlabelled_lines,
    refuse_unlabelled_spokes,
)
from hybrid_recon.mri.io.mrd.trajectory import NotStraightError, Paths, follow_lines, number_steps

_RADIAL = ("radial", "goldenangle")


class Curves(NamedTuple):
    """The user's keys for a scan that is solved along its trajectory. With `always`, lines and spokes are too."""

    always: bool = False
    unit: str | None = None
    dwell_us: float | None = None
    echo_spacing_ms: float | None = None


def assemble(
    readouts: Readouts,
    dynamic: bool = False,
    angles_for: Callable[[int], np.ndarray] | None = None,
    oversampling: float | None = None,
    delays: np.ndarray | None = None,
    curves: Curves = Curves(),  # noqa: B008
) -> Scan:
    """With `dynamic`, a Cartesian scan of several frames is one of that kind. See `read_radial_mrd` for the rest."""
    said = readouts.encoding.trajectory
    try:
        paths = None if angles_for else Paths.of(readouts, readouts.imaging)
        curved = paths is not None and (curves.always or not (paths.parallel or paths.through_centre))
    except NotStraightError:
        paths, curved = None, True
    if multiband := readouts.encoding.multiband > 1:
        if curved or said not in ("cartesian", "epi") or (paths and not paths.parallel):
            raise InputError("is a multiband scan that is not Cartesian, which is not supported")
        require_reference(readouts)
        readouts.heads["idx"][STEPS[1]] = 0  # It may count the CAIPI blips, which are found from the data.
        readouts.encoding = readouts.encoding.resized(
            2, 1, *[readouts.encoding.image_fov_mm[2] / readouts.encoding.image_matrix[2]] * 2
        )
    if curved:
        fit_slices(readouts)
        return _accounted(read_curved_mrd(readouts, curves.unit, curves.dwell_us, dynamic), readouts)
    if said == "spiral" and paths is None:
        readouts.encoding.require_cartesian()
    radial = angles_for is not None or (said in _RADIAL if paths is None else not paths.parallel)
    if paths is not None and said != "other" and radial != (said in _RADIAL):
        kind = "radial" if radial else "Cartesian"
        readouts.warn(f"The header says '{said}', and the stored trajectory is {kind}; the trajectory was used.")
    fit_slices(readouts)
    if radial:
        if paths is not None:
            number_steps(readouts, paths.rows, paths.depths, 2)
        fit_partitions(readouts)
        add_table_offset(readouts)
        return _accounted(read_radial_mrd(readouts, paths, angles_for, oversampling, delays, dynamic), readouts)
    check_size((readouts.coils, *readouts.encoding.matrix[::-1]), 8)
    if paths is None:
        readouts.encoding.require_cartesian()
        refuse_unlabelled_spokes(readouts)
        number_unlabelled_lines(readouts)
    else:
        follow_lines(readouts, paths)
    fit_partitions(readouts)
    fit_plane(readouts, oversampling)
    correct_echoes(readouts, placed=paths is not None or readouts.header.from_sequence)
    add_table_offset(readouts)
    scan: Scan
    if multiband:
        scan = read_multiband_mrd(readouts, curves.echo_spacing_ms and curves.echo_spacing_ms / 1000)
    else:
        scan = read_dynamic_mrd(readouts) if dynamic and has_frames(readouts) else read_cartesian_mrd(readouts)
    scan.doubts += tuple(readouts.doubts)
    return _accounted(scan, readouts)


def _accounted(scan: Scan, readouts: Readouts) -> Scan:
    accounts = readouts.accounts()
    scan.warnings += [warning for account in accounts for warning in account.warnings()]
    scan.accounts = (*accounts, *scan.accounts)
    return scan
