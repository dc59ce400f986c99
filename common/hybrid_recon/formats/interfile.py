"""Interfile headers: lines of `key := value`."""

import math
import re
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.files import read_text, suffix_of


def is_interfile(path: Path) -> bool:
    if suffix_of(path) not in (".hdr", ".hs", ".hv") or not path.is_file():
        return False
    with path.open("rb") as file:
        return suffix_of(path) == ".hs" or b"INTERFILE" in file.read(4096).replace(b"\0", b"").upper()


def _plain(text: str) -> str:
    return re.sub(r"[\s_!%]", "", text).lower()


class Interfile:
    """Case, spaces, `!`, `%` and comments do not matter. A lookup takes the first of its `keys` that has a value."""

    def __init__(self, path: Path) -> None:
        self.path, self._values = path, {}
        for line in read_text(path).replace("\\\n", "").splitlines():
            key, _, value = line.partition(";")[0].partition(":=")
            if value.strip():
                self._values[_plain(key)] = value.strip()

    def text(self, *keys: str) -> str | None:
        """Also finds `key[1]`, which is that of the first frame."""
        names = (_plain(key) + index for key in keys for index in ("", "[1]"))
        return next((self._values[name] for name in names if name in self._values), None)

    def word(self, *keys: str) -> str:
        """In lower case without spaces; empty if it is missing."""
        return _plain(self.text(*keys) or "")

    def numbers(self, *keys: str, default: float | None = None) -> list[float]:
        """One, or a list in braces."""
        if (text := self.text(*keys)) is None:
            if default is None:
                raise InputError(f"the key '{keys[0]}' is missing")
            return [default]
        try:
            values = [float(item) for item in text.strip("{}, \t").split(",")]
        except ValueError:
            values = [math.nan]
        if not all(abs(value) < 1e15 for value in values):
            raise InputError(f"'{keys[0]}' must be a number, not '{text[:60]}'")
        return values

    def number(self, *keys: str, default: float | None = None) -> float:
        return self.numbers(*keys, default=default)[0]

    def wholes(self, *keys: str, default: int | None = None, low: float = 1) -> list[int]:
        values = self.numbers(*keys, default=default)
        if not all(value >= low and value == int(value) for value in values):
            raise InputError(f"'{keys[0]}' declares an empty or impossible size, {str(self.text(*keys))[:60]}")
        return [int(value) for value in values]

    def whole(self, *keys: str, default: int | None = None, low: int = 1) -> int:
        return self.wholes(*keys, default=default, low=low)[0]

    def data_file(self) -> Path:
        """Where the header says, or else beside it, since headers often keep the folder that they were written in."""
        if (name := self.text("name of data file")) is None:
            raise InputError("the key 'name of data file' is missing")
        name = name.strip("\"'").replace("\\", "/")
        for path in (locate(candidate, self.path.parent)[0] for candidate in (name, Path(name).name)):
            if path.is_file():
                return path
        raise InputError(f"its data file, {name}, is missing")

    def byte_order(self, default: str) -> str:
        return {"littleendian": "<", "bigendian": ">"}.get(self.word("imagedata byte order"), default)

    def patient_axes(self) -> tuple[int, int, int] | None:
        """The sign in LPS of the scanner's x, y and z, which are STIR's; None if no patient position is given."""
        entering, lying = self.word("patient orientation"), self.word("patient rotation")
        position = {"headin": "hf", "feetin": "ff"}.get(entering, entering)
        position += "" if len(position) != 2 else {"prone": "p", "supine": "s", "": "s"}.get(lying, "?")
        return {"hfs": (1, 1, -1), "hfp": (-1, -1, -1), "ffs": (-1, 1, 1), "ffp": (1, -1, 1)}.get(position)
