"""Scan descriptions as a raw format: each goes to the function of its `kind`."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import files_of, locate
from hybrid_recon.formats.description import parse_description
from hybrid_recon.formats.files import DESCRIPTION_SUFFIXES, find_file, reading, suffix_of
from hybrid_recon.formats.readers import Reader, ReadOptions
from hybrid_recon.formats.table import DESCRIPTION_KINDS, description_reader
from hybrid_recon.settings import suggestion


class DescriptionReader(Reader):
    def recognises(self, path: Path) -> bool:
        return suffix_of(path) in DESCRIPTION_SUFFIXES and path.is_file()

    def read(self, path: Path, options: ReadOptions) -> Scan:
        content = parse_description(path)
        if "kind" not in content:
            raise InputError(f"the key 'kind' is missing; choose from {', '.join(DESCRIPTION_KINDS)}")
        kind = str(content["kind"]).lower()
        if kind not in DESCRIPTION_KINDS:
            raise InputError(f"unknown kind '{kind}'; {suggestion(kind, DESCRIPTION_KINDS)}")
        try:
            return description_reader(kind)(content, path.parent)
        except InputError as error:
            raise InputError(str(error), path) from error

    def stands_alone(self, path: Path) -> bool:
        """False for well-formed YAML or JSON that is about something else, such as a report or a protocol."""
        with suppress(InputError), reading(path, "a scan description"):
            return bool(parse_description(path).keys() & {"kind", "data", "axes"})
        return True

    def companions(self, path: Path) -> list[Path]:
        files = [file for name in _strings(parse_description(path)) for file in files_of(*locate(name, path.parent))]
        return files + [find_file(file.with_suffix(".cfl")) for file in files if suffix_of(file) == ".hdr"]


def _strings(section: dict[str, Any]) -> Iterator[str]:
    for name, value in section.items():
        for item in value if name in ("beds", "hardware_attenuation") and isinstance(value, list) else [value]:
            yield from _strings(item) if isinstance(item, dict) else [item] * isinstance(item, str)
