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
    """Each is `auto`, `off`, or has a setting.

    Attributes:
        flats: Leaves out flats and darks that are empty or unlike the rest.
        frames: Leaves out dark and stray frames. You may list the views, from 0.
        zingers: Leaves out bright specks. You may say how many deviations of the noise count as one.
        flux: Follows the beam's brightness by the air at the edges. You may say how many columns are air.
        rings: Removes miscalibrated pixels and soft stripes. You may give the least error of a gain, such as 0.005, or
            `strong` for algotom's filters, which also smooth centred detail.
        axis: Finds where the rotation axis is, and how it leans.
        drift: Moves drifting or jittering frames back. `always` does so on weak evidence too.
        scatter: Estimates a cone beam's scatter. You may give its ratio to the primary beam behind the thickest part,
            or `uniform` for an object of one material.
        hardening: Undoes beam hardening at one energy. You may say `uniform`, or with `spectra` name the material, such
            as `titanium` or `CaCO3`.
        metal: Fills in rays that nothing gets through, as if the metal were solid. You may give its attenuation in
            1/mm.
        truncation: Extends a shadow that runs off the detector. For an object over twice as wide, give its diameter in
            mm.
        crosstalk: Models how the detector spreads light and noise over neighbouring pixels.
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
