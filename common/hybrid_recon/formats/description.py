"""Scan descriptions: the small YAML or JSON file that says what a bare array is. Each kind adds its own keys."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from hybrid_recon.errors import InputError
from hybrid_recon.formats.description_text import MaybeDecimals
from hybrid_recon.formats.description_text import parse_description as parse_description
from hybrid_recon.formats.numbers import NotANumberError, read_number, unit_in
from hybrid_recon.settings import suggestion

FORMAT = 1


def _whole(value: Any) -> Any:
    """Lets `1e2` stand for 100."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


LARGEST = 1e18  # Its square still fits in float32.
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST, allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(_whole), Field(gt=0)]
Positive = Annotated[float, Field(gt=0, le=LARGEST, allow_inf_nan=False)]
Millimetres = Annotated[float, Field(ge=1e-9, le=1e9)]
Offset = Annotated[float, Field(ge=-1e9, le=1e9)]
Word = Annotated[str, BeforeValidator(lower)]


class Section(BaseModel):
    """Its numbers are read by `read_number`, each in the unit that ends its key, or else in `unit`."""

    model_config = ConfigDict(extra="forbid", frozen=True)
    unit: ClassVar[str] = ""

    @field_validator("*", mode="before")
    @classmethod
    def _read_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        return _with_plain_numbers(value, cls.model_fields[name].annotation, unit_in(name) or cls.unit)


def _with_plain_numbers(value: Any, annotation: Any, unit: str) -> Any:
    """Text stays text, for the key's own type to interpret, but a number in it is spelt as Python spells it."""
    options = _options(annotation)
    if isinstance(value, list):
        items = next((get_args(option)[0] for option in options if get_origin(option) is list), None)
        if isinstance(value, MaybeDecimals) and float in _options(items):
            raise ValueError(
                f"'{value.example}' may be two numbers, or one with a decimal comma; "
                "write decimals with a point, and a space after each comma"
            )
        return [_with_plain_numbers(item, items, unit) for item in value]
    if isinstance(value, str) and (float in options or int in options):
        with suppress(ValueError):
            float(value)
            return value
        try:
            return repr(read_number(value, unit)).removesuffix(".0")
        except NotANumberError:  # It may be a file or a word.
            return value
        except InputError as error:
            raise ValueError(error.cause) from error
    return value


def _options(annotation: Any) -> list[Any]:
    """The types that it allows, with a list as one."""
    if get_origin(annotation) in (None, list):
        return [annotation]
    return [option for part in get_args(annotation) for option in _options(part)]


class ImageSection(Section):
    """The output grid.

    Attributes:
        shape, voxel_mm: The output grid, as (x, y, z). You may leave z out.
    """

    shape: Annotated[list[Count], Field(min_length=2, max_length=3)] | None = None
    voxel_mm: Annotated[list[Millimetres], Field(min_length=2, max_length=3)] | None = None


class Description(Section):
    """The keys of every kind.

    Attributes:
        format: The version of the description's format.
        kind: One of `mri`, `mri_radial`, `mri_trajectory`, `mri_dynamic`, `ct` and `pet`.
        data: The array, or a scanner's own file.
        axes: The axes of an array, in their stored order. You may leave out one of length 1.
    """

    format: Count = FORMAT
    kind: Word
    data: str
    axes: list[Word]
    image: ImageSection = ImageSection()


D = TypeVar("D", bound=Description)


def validate(content: dict[str, Any], model: type[D]) -> D:
    """`content` as a `model`, or an error about its first fault."""
    if isinstance(version := _whole(content.get("format")), int | float) and version > FORMAT:
        raise InputError(f"has format {version:g}, and this release reads up to {FORMAT}; upgrade hybrid-recon")
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        # Pydantic also names the branch of a union that it tried, which is no key.
        location = [part for part in fault["loc"][:-1] if not _is_branch(part)]
        last = fault["loc"][-1:] if fault["type"] == "extra_forbidden" or not _is_branch(fault["loc"][-1]) else ()
        key = ".".join(map(str, [*location, *last]))
        if fault["type"] == "extra_forbidden":
            known = _keys_of(model, location)
            raise InputError(f"unknown key '{key}'; {suggestion(fault['loc'][-1], known)}") from error
        if fault["type"] == "missing":
            raise InputError(f"the key '{key}' is missing") from error
        if fault["type"] == "value_error":
            raise InputError(f"{key}: {fault['ctx']['error']}") from error
        raise InputError(f"{key}: {fault['msg'].lower()}, not {str(fault['input'])[:60]!r}") from error


def _is_branch(part: int | str) -> bool:
    return isinstance(part, str) and (not part.isidentifier() or part in ("float", "str"))


def _sections_in(annotation: Any) -> list[Any]:
    if hasattr(annotation, "model_fields"):
        return [annotation]
    return [section for option in get_args(annotation) for section in _sections_in(option)]


def _keys_of(model: Any, location: Sequence[int | str]) -> list[str]:
    for name in location:
        model = _sections_in(model.model_fields[name].annotation)[0]
    return list(model.model_fields)


def check_axes(axes: Sequence[str], allowed: Sequence[str]) -> None:
    for axis in axes:
        if axis not in allowed:
            raise InputError(f"unknown axis '{axis}'; {suggestion(axis, allowed)}")
        if axes.count(axis) > 1:
            raise InputError(f"axes names '{axis}' twice")


def drop_single_axes(array: np.ndarray, ndim: int) -> np.ndarray:
    """`array` without as many axes of length one, the last first, as bring it down to `ndim` axes."""
    singles = [axis for axis in reversed(range(array.ndim)) if array.shape[axis] == 1]
    return array.squeeze(tuple(singles[: max(array.ndim - ndim, 0)]))


def arrange(array: np.ndarray, axes: Sequence[str], order: Sequence[str]) -> np.ndarray:
    """A view of `array`, whose axes are `axes`, with those of `order`; the ones it lacks get length one."""
    array = array.transpose([axes.index(axis) for axis in order if axis in axes])
    return np.expand_dims(array, [position for position, axis in enumerate(order) if axis not in axes])
