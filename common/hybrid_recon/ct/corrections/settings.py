"""The `corrections` of a scan description. True, the default, applies one where the data shows the need."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from hybrid_recon.formats.description import Count, Positive, Section, lower

_WORDS = {"auto": True, "on": True, "true": True, "yes": True, "off": False, "false": False, "no": False}


def _switch(value: Any) -> Any:
    return _WORDS.get(lower(value), lower(value)) if isinstance(value, str) else value


def _switch_or_name(value: Any) -> Any:
    """A chemical formula keeps its capitals."""
    return _WORDS.get(lower(value), value) if isinstance(value, str) else value


Switch = Annotated[bool, Field(strict=True)]
_Setting = BeforeValidator(_switch)


class Corrections(Section):
    """Each is a switch, or else:

    Attributes:
        frames: the numbers, from 0, of the views to leave out.
        zingers: how many deviations of the noise one stands out by.
        flux: how many columns at each edge see only air.
        rings: the least error of a pixel's gain to correct, such as 0.005; or `strong` for algotom's filters.
        drift: `always` moves each frame as the data suggests, however weakly.
        scatter: its ratio to the primary beam behind the thickest part; or `uniform` for an object of one material.
        hardening: `uniform` likewise; or with `spectra`, the name or formula of the material.
        metal: its attenuation in 1/mm.
        truncation: the diameter in mm of the circle that the object sweeps.
    """

    flats: Annotated[Switch, _Setting] = True
    frames: Annotated[Switch | list[Annotated[int, Field(ge=0)]], _Setting] = True
    zingers: Annotated[Switch | Positive, _Setting] = True
    flux: Annotated[Switch | Count, _Setting] = True
    rings: Annotated[Switch | Positive | Literal["strong"], _Setting] = True
    axis: Annotated[Switch, _Setting] = True
    drift: Annotated[Switch | Literal["always"], _Setting] = True
    scatter: Annotated[Switch | Annotated[float, Field(gt=0, le=10)] | Literal["uniform"], _Setting] = True
    hardening: Annotated[Switch | Annotated[str, Field(max_length=80)], BeforeValidator(_switch_or_name)] = True
    metal: Annotated[Switch | Positive, _Setting] = True
    truncation: Annotated[Switch | Positive, _Setting] = True
    crosstalk: Annotated[Switch, _Setting] = True

    @model_validator(mode="before")
    @classmethod
    def _all_at_once(cls, value: Any) -> Any:
        return dict.fromkeys(cls.model_fields, _switch(value)) if isinstance(_switch(value), bool) else value
