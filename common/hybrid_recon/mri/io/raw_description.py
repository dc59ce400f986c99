"""A description of a raw file, which adds what the file leaves out. It has no `axes`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import KINDS, InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.described_arrays import Angles, read_angles
from hybrid_recon.formats.description import Count, Description, Millimetres, Positive, Section, Word, validate
from hybrid_recon.formats.files import reading
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.io.field_map import with_field_map
from hybrid_recon.mri.io.noise import raw_file, read_any_noise
from hybrid_recon.mri.io.pulseq.finding import with_sequence
from hybrid_recon.mri.io.readout_reader import NO_NOISE_FILE
from hybrid_recon.mri.io.trajectory_keys import Delays, Oversampling, Unit

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.readouts import Readouts


class RawTrajectorySection(Section):
    angles_deg: Angles | None = None
    oversampling: Oversampling | None = None
    delays_samples: Delays = None
    units: Unit = None
    dwell_us: Positive | None = None


class RawDescription(Description):
    """Its other keys are as for bare arrays.

    Attributes:
        measurement: Which of the file's measurements to read, from 1.
        fov_mm: The image's field of view. In 2D, z is the slice's thickness.
        sequence: The Pulseq file that the scan played.
    """

    axes: Annotated[list[Word], Field(max_length=0)] = Field([])
    measurement: Count | None = None
    fov_mm: Annotated[list[Millimetres], Field(min_length=2, max_length=3)] | None = None
    trajectory: RawTrajectorySection = RawTrajectorySection()
    sequence: str | None = None
    noise: str | None = None
    guide: str | None = None
    frame_seconds: Positive | None = None
    field_map: str | None = None
    echo_spacing_ms: Positive | None = None


def read_raw_description(content: dict[str, Any], folder: Path) -> Scan | None:
    """None if its `data` is a bare array."""
    if not isinstance(content.get("data"), str) or (found := raw_file(content["data"], folder)) is None:
        return None
    from hybrid_recon.mri.io.mrd.assembly import Curves, assemble  # Bare arrays need none of it.

    path, reader = found
    if unused := sorted(content.keys() & {"axes", "image"}):
        raise InputError(f"{path.name} has its own axes and grid, so leave out '{unused[0]}'; `fov_mm` gives its size")
    description = validate(content, RawDescription)
    keys = description.trajectory
    angles, delays = keys.angles_deg, keys.delays_samples
    sequence = None if description.sequence is None else locate(description.sequence, folder)[0]
    with reading(path, "a raw scan"), reader.open(path, description.measurement) as source:
        readouts = reader.readouts(path, with_sequence(source, path, sequence))
        _complete(readouts, description, folder)
        scan = assemble(
            readouts,
            description.kind == "mri_dynamic",
            None if angles is None else lambda count: read_angles(angles, count, folder),
            keys.oversampling,
            None if delays is None else np.array(delays),
            Curves(description.kind == "mri_trajectory", keys.units, keys.dwell_us, description.echo_spacing_ms),
        )
    if scan.kind != description.kind and (description.kind, scan.kind) != ("mri", "mri_trajectory"):
        hint = "; give `trajectory.angles_deg`" if description.kind == "mri_radial" else ""
        raise InputError(f"its kind is {description.kind}, and {path.name} holds {KINDS[scan.kind][0]}{hint}")
    if isinstance(scan, CartesianScan) and description.guide is not None:
        scan.guide_file = locate(description.guide, folder)
    return with_field_map(scan, description.field_map, folder, description.echo_spacing_ms)


def _complete(readouts: "Readouts", description: RawDescription, folder: Path) -> None:
    if description.noise is not None:
        readouts.other_noise, deviation = read_any_noise(description.noise, folder, ("coil", "kx"), readouts.coils)
        if deviation is not None:
            raise InputError("takes a file as its noise, not a number")
        readouts.warnings[:] = [warning for warning in readouts.warnings if warning is not NO_NOISE_FILE]
    if description.fov_mm is not None:
        scale = np.ones(3)
        scale[: len(description.fov_mm)] = (
            description.fov_mm / readouts.encoding.image_fov_mm[: len(description.fov_mm)]
        )
        readouts.encodings[:] = [
            replace(each, fov_mm=each.fov_mm * scale, image_fov_mm=each.image_fov_mm * scale)
            for each in readouts.encodings
        ]
    readouts.frame_seconds = description.frame_seconds
