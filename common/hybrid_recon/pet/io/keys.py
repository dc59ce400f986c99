"""The keys of a description of `kind: pet`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hybrid_recon.formats.described_arrays import Angles
from hybrid_recon.formats.description import Count, Description, Millimetres, Number, Offset, Positive, Section, lower

ORDER = ("tof", "view", "row", "column")


def _switch(value: Any) -> Any:
    """`false` and its like are no scatter at all, and `true` is the default, which estimates it."""
    words = dict.fromkeys(("false", "no", "off", "none"), 0) | dict.fromkeys(("true", "yes", "on", "auto"))
    return words.get(str(value).lower(), value)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Units = Annotated[Literal["1/mm", "1/cm", "hu"], BeforeValidator(lower)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Level = Annotated[Number | str, Field(union_mode="left_to_right")]


class GeometrySection(Section):
    """Of a bare array.

    Attributes:
        beam: `parallel` for direct planes, or `cylinder` for oblique ones.
        angles_deg, column_mm, row_mm, column_offset_mm: As for CT.
        arc_corrected: If false, `column_mm` is the width of the central bin.
        radius_mm, rings, ring_mm: The cylinder, out to where photons are absorbed. Direct planes need the radius only
            for scatter.
        span, max_ring_difference: The rows hold the segments 0, −1, +1, −2 and so on, each from low z to high.
        tof_bin_ps, tof_fwhm_ps: The width and resolution of time-of-flight bins.
    """

    beam: Annotated[Literal["parallel", "cylinder"], BeforeValidator(lower)]
    angles_deg: Angles
    column_mm: Millimetres
    row_mm: Millimetres | None = None
    column_offset_mm: Offset = 0.0
    arc_corrected: bool = True
    radius_mm: Millimetres | None = None
    rings: Annotated[Count, Field(le=4096)] | None = None
    ring_mm: Millimetres | None = None
    span: Count = 1
    max_ring_difference: Annotated[int, Field(ge=0, lt=4096)] | None = None
    tof_bin_ps: Positive | None = None
    tof_fwhm_ps: Positive | None = None


class GatesSection(Section):
    """Of list mode.

    Attributes:
        count: The number of gates.
        signal: A file of times and values. Each gate is a range of values with an equal share of the time.
        triggers: Or `cardiac` or `respiratory` for the file's own triggers, or a file of times. Each gate is an equal
            part of a cycle.
    """

    count: Annotated[Count, Field(ge=2, le=64)]
    signal: str | None = None
    triggers: str | None = None


class InterfileDescription(Description):
    """The data is an Interfile header or a PETSIRD file, which has its own axes and geometry.

    Attributes:
        attenuation, attenuation_units: A CT or an attenuation image, in `HU`, `1/mm` or `1/cm`.
        hardware_attenuation, hardware_units: Images of the couch and coils, which are added to it.
        attenuation_factors: In place of an image, the share of the photon pairs that survives on each line.
        normalization, normalization_inverted: Each line's efficiency, or an mMR's `.n.hdr`. STIR's factors divide, so
            they are inverted.
        ring_pairs_summed: Whether a row is the sum of its ring pairs. By default the counts tell.
        randoms, scatter: In counts. `scatter: false` turns the estimate off.
        background: In place of those two, their sum.
        additive: Or STIR's additive term.
        energy_window_kev, energy_resolution: For scatter: [425, 650] and 0.13, unless the file gives them.
        psf_fwhm_mm: The scanner's resolution, as one number or (x, y, z).
        calibration: The counts over the whole scan for each Bq/mL and mm, without decay. It puts the image in Bq/mL.
        calibration_nuclide, positron_fraction: The nuclide that it was measured with, if that is another; and the
            positron fraction of a nuclide that is not known.
        centre_mm: The scanner's centre in the CT's coordinates.
        start_s, duration_s: Of the whole scan, from time zero.
        window_s: Uses only `[start, end]` of list mode.
        tracer, nuclide, half_life_s: Such as `FDG` and `F-18`. A dose with no nuclide is fluorine.
        injected_mbq, uptake_min: The dose, and how long before time zero it was given, which may be negative.
        weight_kg, height_cm: For SUV, and for SUL in a viewer.
    """

    axes: list[str] = Field([], max_length=0)
    attenuation: str | None = None
    attenuation_units: Units | None = None
    hardware_attenuation: Annotated[list[str], BeforeValidator(_listed), Field(max_length=16)] = Field([])
    hardware_units: Units | None = None
    attenuation_factors: Level | None = None
    normalization: Level | None = None
    normalization_inverted: bool = False
    ring_pairs_summed: bool | None = None
    background: Level | None = None
    additive: Level | None = None
    randoms: Level | None = None
    scatter: Annotated[Level | None, BeforeValidator(_switch)] = None
    energy_window_kev: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    energy_resolution: Positive | None = None
    psf_fwhm_mm: NotNegative | Annotated[list[NotNegative], Field(min_length=3, max_length=3)] = 0.0
    calibration: Positive | None = None
    calibration_nuclide: str | None = None
    centre_mm: Annotated[list[Offset], Field(min_length=3, max_length=3)] = Field([0, 0, 0])
    start_s: Offset | None = None
    duration_s: Positive | None = None
    window_s: Annotated[list[Offset], Field(min_length=2, max_length=2)] | None = None
    gates: GatesSection | None = None
    tracer: str | None = None
    nuclide: str | None = None
    positron_fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    injected_mbq: Positive | None = None
    uptake_min: Offset = 0.0
    half_life_s: Positive = 6586.2
    weight_kg: Positive | None = None
    height_cm: Annotated[float, Field(ge=3, le=300)] | None = None

    def given(self, name: str) -> bool:
        """Whether the key was written. One that was not leaves the file's own value in force."""
        return name in self.model_fields_set


class PetDescription(InterfileDescription):
    axes: list[Annotated[str, BeforeValidator(lower)]]
    geometry: GeometrySection
