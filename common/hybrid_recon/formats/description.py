"""Scan descriptions: the small YAML or JSON file that says what a bare array is. Each kind adds its own keys."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import read_text, suffix_of
from hybrid_recon.settings import suggestion

FORMAT = 1
_MAX_DEPTH, _MAX_VALUES = 8, 200_000
_TOO_DEEP, _TOO_MANY = f"is nested more than {_MAX_DEPTH} levels deep", f"expands to more than {_MAX_VALUES:,} values"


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
    model_config = ConfigDict(extra="forbid", frozen=True)


class ImageSection(Section):
    """In x, y, z order; z may be left out."""

    shape: Annotated[list[Count], Field(min_length=2, max_length=3)] | None = None
    voxel_mm: Annotated[list[Millimetres], Field(min_length=2, max_length=3)] | None = None


class Description(Section):
    """The keys of every kind."""

    format: Count = FORMAT
    kind: Word
    data: str
    axes: list[Word]
    image: ImageSection = ImageSection()


D = TypeVar("D", bound=Description)


def parse_description(path: Path) -> dict[str, Any]:
    """The file's content with lower-case keys. YAML's scalars stay text, for each key's own type to interpret."""
    text = read_text(path)
    try:
        if suffix_of(path) == ".json":
            content = json.loads(text, object_pairs_hook=_Pairs)
        else:
            content = _from_node(yaml.compose(_without_tabs(text), yaml.BaseLoader))
    except RecursionError as error:
        raise InputError(_TOO_DEEP) from error
    except json.JSONDecodeError as error:
        raise InputError(f"is not valid JSON: {error.msg} on line {error.lineno}") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"is not valid YAML: {error.problem} on line {line}") from error
    if not isinstance(content, _Pairs):
        raise InputError("is not a scan description, which is a mapping with the keys kind, data and axes")
    return _tidy(content)


class _Pairs(list[tuple[str, Any]]):
    """A mapping as it was written, repeated keys and all."""


def _without_tabs(text: str) -> str:
    """YAML forbids tabs. Where they are mixed with spaces, they are as wide as makes the indents line up."""
    for width in (4, 2, 8) if "\t" in text else ():
        with suppress(yaml.MarkedYAMLError):
            _check_yaml(expanded := text.expandtabs(width))
            return expanded
    _check_yaml(expanded := text.expandtabs(4))
    return expanded


def _check_yaml(text: str) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        if count > _MAX_VALUES:
            raise InputError(_TOO_MANY)


def _from_node(root: yaml.Node | None) -> Any:
    budget = iter(range(_MAX_VALUES))  # Aliases let a few lines stand for billions of values.

    def convert(node: yaml.Node | None) -> Any:
        if next(budget, None) is None:
            raise InputError(_TOO_MANY)
        if isinstance(node, yaml.MappingNode):
            return _Pairs((str(convert(key)), convert(value)) for key, value in node.value)
        if isinstance(node, yaml.SequenceNode):
            return [convert(item) for item in node.value]
        return None if node is None or node.value.lower() in ("", "~", "null") else node.value

    return convert(root)


def _tidy(value: Any, depth: int = 1) -> Any:
    if isinstance(value, list) and depth > _MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, _Pairs):
        mapping: dict[str, Any] = {}
        for key, item in value:
            if (name := key.strip().lower()) in mapping:
                raise InputError(f"has the key '{name}' twice")
            mapping[name] = _tidy(item, depth + 1)
        return {name: item for name, item in mapping.items() if item is not None}
    if isinstance(value, list):
        return [_tidy(item, depth + 1) for item in value]
    return value.strip() if isinstance(value, str) else value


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
