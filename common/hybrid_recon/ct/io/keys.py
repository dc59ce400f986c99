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
    """Those that are given take the place of what a scanner's file says."""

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
    """With `centre_mm`, in LPS, it is a region of the whole image."""

    centre_mm: Annotated[list[Offset], Field(min_length=2, max_length=3)] | None = None


class ScanKeys(Section):
    """What may be asked of a scan in any format."""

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
    """One of the two files."""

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
