"""The types of the keys under `trajectory` in a description."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from hybrid_recon.formats.description import Number, lower

Unit = Annotated[
    Literal["cycles/fov", "cycles/pixel", "rad/pixel", "nyquist", "1/m", "rad/m", "1/cm", "1/mm", "rad/mm"] | None,
    BeforeValidator(lower),
]
Oversampling = Annotated[Number, Field(ge=1, le=16)]
_Three = Annotated[list[Annotated[Number, Field(ge=-8, le=8)]], Field(min_length=3, max_length=3)]
Delays = Annotated[_Three | None, BeforeValidator(lambda value: None if lower(value) == "auto" else value)]
