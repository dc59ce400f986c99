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
    count: Annotated[Count, Field(ge=2, le=64)]
    signal: str | None = None
    triggers: str | None = None


class InterfileDescription(Description):
    """The data is an Interfile header or a PETSIRD file, which has its own axes and geometry."""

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
