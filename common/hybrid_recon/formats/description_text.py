"""A scan description's YAML or JSON as plain values, with nothing that was written left out."""

import json
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import read_text, suffix_of

_MAX_DEPTH, _MAX_VALUES = 8, 200_000
_TOO_DEEP, _TOO_MANY = f"is nested more than {_MAX_DEPTH} levels deep", f"expands to more than {_MAX_VALUES:,} values"
_USE_A_POINT = "; write decimals with a point, not a comma"


class MaybeDecimals(list[Any]):
    """A list such as `[1,5, 1,5]`, in which only some commas have a space after them. `example` is then `1,5`."""

    example: str


class _Pairs(list[tuple[str, Any]]):
    """A mapping as it was written, repeated keys and all."""


def parse_description(path: Path) -> dict[str, Any]:
    """The file's content with lower-case keys. YAML's scalars stay text, for each key's own type to interpret."""
    text = read_text(path)
    try:
        if suffix_of(path) == ".json":
            content = json.loads(text, object_pairs_hook=_Pairs)
        else:
            text = _without_tabs(text)
            content = _from_node(yaml.compose(text, yaml.BaseLoader), text)
    except RecursionError as error:
        raise InputError(_TOO_DEEP) from error
    except json.JSONDecodeError as error:
        hint = _USE_A_POINT * bool(re.fullmatch("[0-9],[0-9]", text[error.pos - 2 : error.pos + 1]))
        raise InputError(f"is not valid JSON: {error.msg} on line {error.lineno}{hint}") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"is not valid YAML: {error.problem} on line {line}") from error
    if not isinstance(content, _Pairs):
        raise InputError("is not a scan description, which is a mapping with the keys kind, data and axes")
    return _tidy(content)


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


def _from_node(root: yaml.Node | None, text: str) -> Any:
    budget = iter(range(_MAX_VALUES))  # Aliases let a few lines stand for billions of values.

    def convert(node: yaml.Node | None) -> Any:
        if next(budget, None) is None:
            raise InputError(_TOO_MANY)
        if isinstance(node, yaml.MappingNode):
            entries = _rejoined(node.value, text) if node.flow_style else node.value
            return _Pairs((str(convert(key)), convert(value)) for key, value in entries)
        if isinstance(node, yaml.SequenceNode):
            items = [convert(item) for item in node.value]
            if node.flow_style and (example := _decimal_among(node.value)):
                items = MaybeDecimals(items)
                items.example = example
            return items
        return None if node is None or node.value.lower() in ("", "~", "null") else node.value

    return convert(root)


def _rejoined(entries: list[tuple[yaml.Node, yaml.Node]], text: str) -> list[tuple[yaml.Node, yaml.Node]]:
    """Between braces, YAML takes `a: 1,75` for `a: 1` and a key `75` with no value."""
    joined: list[tuple[yaml.Node, yaml.Node]] = []
    for key, value in entries:
        if value.value != "" or ":" in text[key.end_mark.index : value.end_mark.index]:
            joined.append((key, value))
        elif joined and _parted_by_a_comma(last := joined[-1][1], key):
            whole = yaml.ScalarNode(last.tag, f"{last.value},{key.value}", last.start_mark, key.end_mark)
            joined[-1] = joined[-1][0], whole
        else:
            word = text[key.start_mark.index : key.end_mark.index][:60]
            hint = _USE_A_POINT if word[:1].isdigit() else "; write `key: value`, with a space after the colon"
            raise InputError(f"has '{word}' by itself on line {key.start_mark.line + 1}{hint}")
    return joined


def _parted_by_a_comma(before: yaml.Node, after: yaml.Node) -> bool:
    """Whether there is nothing but a comma between a digit of one and a digit of the other."""
    scalars = isinstance(before, yaml.ScalarNode) and isinstance(after, yaml.ScalarNode)
    beside = scalars and after.start_mark.index == before.end_mark.index + 1
    return bool(beside and before.value[-1:].isdigit() and after.value[:1].isdigit())


def _decimal_among(items: list[yaml.Node]) -> str | None:
    """A list with a point in it, or with three numbers in a row and no space, has no decimal commas."""
    tight = [_parted_by_a_comma(*pair) for pair in pairwise(items)]
    if not any(tight) or all(tight) or any(map(all, pairwise(tight))):
        return None
    if not all(isinstance(item, yaml.ScalarNode) and "." not in item.value for item in items):
        return None
    return ",".join(item.value for item in items[tight.index(True) :][:2])[:60]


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
        value[:] = [_tidy(item, depth + 1) for item in value]
    return value.strip() if isinstance(value, str) else value
