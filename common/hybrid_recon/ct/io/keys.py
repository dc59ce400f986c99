"""The keys of a description of `kind: ct`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.formats.binary import BinarySection
from hybrid_recon.formats.described_arrays import Angles
from hybrid_recon.formats.description import (
    Count,
    Description,
    ImageSection,
    Millimetres,
    Number,
    Offset,
    Positive,
    Section,
    lower,
)

Level = Annotated[Number | list[Number] | str, Field(union_mode="left_to_right")]
Beam = Annotated[Literal["parallel", "fan", "cone"], BeforeValidator(lower)]


def _row_range(value: Any) -> Any:
    """Also `first:stop`, and the number of a single row."""
    if isinstance(value, str) and ":" in value:
        return value.split(":")
    single = isinstance(value, int) or (isinstance(value, str) and value.isdecimal() and len(value) < 10)
    return [int(value), int(value) + 1] if single else value


Rows = Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=2, max_length=2), BeforeValidator(_row_range)]


class GeometryChanges(Section):
    """Those that are given take the place of what a scanner's file says.

    Attributes:
        beam: `parallel` or `fan`, where each row is one slice, or `cone`.
        angles_deg: A list, `{start, step}`, an array or a text file.
        reverse_angles: Negates the angles.
        source_to_center_mm, source_to_detector_mm: The distances of a fan or cone.
        detector: `flat` or `arc`.
        column_mm, row_mm: The size of the detector's pixels.
        column_offset_mm, tilt_deg: Where the axis lies on the detector, and how it leans. `auto` finds them.
        row_offset_mm: How far the detector is raised.
        feed_mm_per_turn: Makes a cone helical, with z = 0 halfway through the scan.
    """

    beam: Beam | None = None
    angles_deg: Angles | None = None
    reverse_angles: bool = False
    source_to_center_mm: Millimetres | None = None
    source_to_detector_mm: Millimetres | None = None
    detector: Annotated[Literal["flat", "arc"], BeforeValidator(lower)] = "flat"
    column_mm: Millimetres | None = None
    row_mm: Millimetres | None = None
    column_offset_mm: Annotated[Offset | Literal["auto"], BeforeValidator(lower)] = 0.0
    row_offset_mm: Offset = 0.0
    tilt_deg: Annotated[Annotated[float, Field(ge=-45, le=45)] | Literal["auto"], BeforeValidator(lower)] = "auto"
    feed_mm_per_turn: Offset = 0.0


class GeometrySection(GeometryChanges):
    beam: Beam
    angles_deg: Angles
    column_mm: Millimetres


class CtImage(ImageSection):
    """By default it spans the detector, with a voxel for each pixel.

    Attributes:
        centre_mm: Makes the image a region around that point, in LPS.
    """

    centre_mm: Annotated[list[Offset], Field(min_length=2, max_length=3)] | None = None


class ScanKeys(Section):
    """What may be asked of a scan in any format.

    Attributes:
        rows, columns, views: Reads only `[first, stop]`, counted from 0. The image stays in its place.
        binning: Averages so many pixels a side.
        electronic_noise: A standard deviation in counts.
        energies_kev: Each bin's effective energy, for material maps.
        water_per_mm: Puts the image in HU. Without it, or with several energies, it is in 1/mm.
    """

    rows: Rows | None = None
    columns: Rows | None = None
    views: Rows | None = None
    binning: Count = 1
    corrections: Corrections = Corrections()
    image: CtImage = CtImage()
    electronic_noise: Annotated[Number, Field(ge=0)] = 0.0
    energies_kev: list[Positive] | None = None
    water_per_mm: Positive | None = None


class CtKeys(Description, ScanKeys):
    """Arrays that go with the data are in its axis order, less the axes that they do not vary along.

    Attributes:
        values: `counts`, `transmission` or `line_integral`. If left out, it is told from the numbers.
        photons: What the detector reads with nothing in the beam: a number, one for each energy, an array or a stack of
            flats. `auto` takes the frames' brightest parts.
        dark: What it reads with the beam off.
        bad_pixels: An array that is non-zero where a pixel is not to be used.
        spectra: An array (energy, keV) of what photons of 1, 2, 3… keV add to each bin in air. It lets beam hardening
            be undone, so leave it out for data that is already linear.
        scatter: What scatter adds to the readings, if you know it.
        shifts: How many pixels the object has moved in each view, toward the last column. An array (view, 2) gives
            rows, then columns.
    """

    image: CtImage = CtImage()
    binary: BinarySection | None = None
    values: Annotated[Literal["counts", "transmission", "line_integral"], BeforeValidator(lower)] | None = None
    photons: Level | None = None
    dark: Level = 0.0
    bad_pixels: str | None = None
    spectra: str | None = None
    scatter: Level | None = None
    shifts: str | None = None


class CtDescription(CtKeys):
    geometry: GeometrySection


class ViewByView(Section):
    """One of the two files.

    Attributes:
        matrices: In place of all the above, an array (view, 3, 4) that takes (x, y, z, 1) in mm to a multiple of
            (column, row, 1).
        vectors: Or ASTRA's `cone_vec` or `fanflat_vec`, in mm.
    """

    matrices: str | None = None
    vectors: str | None = None


class PosedDescription(CtKeys):
    geometry: ViewByView


class ScannerDescription(CtKeys):
    """The data is a scanner's own file, which has its axes, flats and geometry."""

    axes: list[str] = Field([], max_length=0)
    geometry: GeometryChanges = GeometryChanges()


class RtkDescription(CtKeys):
    """The geometry is an RTK file, and the data an image whose header places the detector's pixels."""

    geometry: str
    axes: list[Annotated[str, BeforeValidator(lower)]] = Field(["view", "row", "column"])


class SeriesDescription(Description):
    """The data is a DICOM-CT-PD folder, which has its own geometry."""

    axes: list[str] = Field([], max_length=0)
    rows: Rows | None = None
    binning: Count = 1
    corrections: Corrections = Corrections()
    water_per_mm: Positive | None = None
