"""The rows of the table of raw formats. They name their readers as text, so a run imports only those that it asks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Format:
    """One raw format.

    Attributes:
        name: as messages give it.
        target: its `Reader`, as `module:class`.
        endings: those that its files usually have; none for a folder.
        owns_endings: false if other files often have them too, as with `.xml`.
    """

    name: str
    target: str
    endings: tuple[str, ...] = ()
    owns_endings: bool = True

    @cached_property
    def reader(self) -> Any:
        return resolve_name(self.target)()

    def __str__(self) -> str:
        return f"{self.name} ({self.endings[0] if self.endings else 'a folder'})"


FORMATS: list[Format] = []
DESCRIPTION_KINDS: dict[str, str] = {}


def register(formats: Iterable[Format], description_kinds: Mapping[str, str]) -> None:
    """Lets the layers below the modalities read their files. `description_kinds` are functions, as `module:name`."""
    FORMATS.extend(formats)
    DESCRIPTION_KINDS.update(description_kinds)


def description_reader(kind: str) -> Callable[[dict[str, Any], Path], Any]:
    """It takes a description's content and its folder."""
    return resolve_name(DESCRIPTION_KINDS[kind])
