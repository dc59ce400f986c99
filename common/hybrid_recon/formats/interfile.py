"""Interfile headers: lines of `key := value`."""

import math
import re
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.formats.files import check_size, read_text, suffix_of
from hybrid_recon.formats.numbers import NotANumberError, read_number, unit_in
from hybrid_recon.formats.text import refuse_unfinished

_ZONE = re.compile(r"gmt([+-])(\d\d?):(\d\d)")
_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_ENTERING = {"headin": "hf", "feetin": "ff", "": "hf", "unknown": "hf"}
_LYING = {"supine": "s", "prone": "p", "right": "dr", "left": "dl", "": "s", "unknown": "s"}
# For each of DICOM's patient positions, where the scanner's x, y and z point in LPS: 1 is L, −2 is A, and so on.
_POINTING = {
    **{"hfs": (1, 2, -3), "hfp": (-1, -2, -3), "hfdr": (2, -1, -3), "hfdl": (-2, 1, -3)},
    **{"ffs": (-1, 2, 3), "ffp": (1, -2, 3), "ffdr": (-2, -1, 3), "ffdl": (2, 1, 3)},
}


def scanner_to_patient(position: str) -> np.ndarray:
    """The 4 × 4 matrix from STIR's axes (right, down and out of the gantry) to LPS, for a position such as `hfs`."""
    pointing = np.array([*_POINTING[position], 4])
    return np.eye(4)[:, abs(pointing) - 1] * np.sign(pointing)


def is_interfile(path: Path) -> bool:
    if suffix_of(path) not in (".hdr", ".hs", ".hv") or not path.is_file():
        return False
    with path.open("rb") as file:
        return suffix_of(path) == ".hs" or b"INTERFILE" in file.read(4096).replace(b"\0", b"").upper()


def _plain(text: str) -> str:
    return re.sub(r"[\s_!%]", "", text).lower()


def _name(key: str) -> str:
    """Siemens writes the time zone into the name of a time's key."""
    return _ZONE.sub("", _plain(key))


class Interfile:
    """Case, spaces, `!`, `%` and comments do not matter. A lookup takes the first of its `keys` that has a value."""

    def __init__(self, path: Path) -> None:
        self.path, self._values, self._zones = path, {}, {}
        for line in read_text(path).replace("\\\n", "").splitlines():
            key, _, value = line.partition(";")[0].partition(":=")
            if _plain(key) == "endofinterfile":
                break
            refuse_unfinished(line)
            if value.strip():
                self._values[_name(key)], self._zones[_name(key)] = value.strip(), _ZONE.search(_plain(key))

    def text(self, *keys: str) -> str | None:
        """Also finds `key[1]`, which is that of the first frame."""
        names = (_name(key) + index for key in keys for index in ("", "[1]"))
        return next((self._values[name] for name in names if name in self._values), None)

    def zone_minutes(self, key: str) -> int:
        """How far ahead of GMT the time under `key` is."""
        zone = self._zones.get(_name(key))
        return 0 if zone is None else int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3]))

    def word(self, *keys: str) -> str:
        """In lower case without spaces; empty if it is missing."""
        return _plain(self.text(*keys) or "")

    def numbers(self, *keys: str, default: float | None = None) -> list[float]:
        """One, or a list in braces."""
        if (text := self.text(*keys)) is None:
            if default is None:
                raise InputError(f"the key '{keys[0]}' is missing")
            return [default]
        key = next(key for key in keys if self.text(key))
        listed = text.startswith("{") or text.count(",") > 1 or ", " in text
        try:
            items = text.strip("{}, \t").split(",") if listed else [text.rstrip(",")]
            values = [read_number(item, unit_in(key)) for item in items]
        except NotANumberError:
            values = [math.nan]
        except InputError as error:
            raise InputError(f"'{key}': {error.cause}") from error
        if not all(abs(value) < 1e15 for value in values):
            raise InputError(f"'{keys[0]}' must be a number, not '{text[:60]}'")
        return values

    def number(self, *keys: str, default: float | None = None) -> float:
        if len(set(values := self.numbers(*keys, default=default))) > 1:
            raise InputError(f"'{keys[0]}' must be one number, with a point for its decimals, not {len(values)}")
        return values[0]

    def wholes(self, *keys: str, default: int | None = None, low: float = 1) -> list[int]:
        values = self.numbers(*keys, default=default)
        if not all(value >= low and value == int(value) for value in values):
            raise InputError(f"'{keys[0]}' declares an empty or impossible size, {str(self.text(*keys))[:60]}")
        return [int(value) for value in values]

    def whole(self, *keys: str, default: int | None = None, low: int = 1) -> int:
        if len(set(values := self.wholes(*keys, default=default, low=low))) > 1:
            raise InputError(f"'{keys[0]}' must be one whole number, not {len(values)}")
        return values[0]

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

    def stored(self, shape: tuple[int, ...]) -> np.ndarray:
        """The data file's values, mapped and not yet scaled. What the header leaves out is as STIR assumes it."""
        kind, size = (
            _KINDS.get(self.word("number format") or "unsignedinteger"),
            self.whole("number of bytes per pixel"),
        )
        if kind is None or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise InputError(f"has the number format '{self.text('number format')}' of {size} bytes, which is not read")
        if self.word("imagedata byte order") not in ("", "littleendian", "bigendian"):
            raise InputError("'imagedata byte order' must be LITTLEENDIAN or BIGENDIAN")
        for key in ("number of time frames", "number of image data types"):
            if self.whole(key, default=1, low=0) > 1:
                raise InputError(f"has a '{key}' above 1; give each a header of its own")
        check_size(shape, 8)
        path, offset = self.data_file(), self.whole("data offset in bytes", default=0, low=0)
        if path.stat().st_size < (wanted := offset + math.prod(shape) * size):
            raise InputError(f"is truncated: {self.path.name} declares {wanted} bytes", path)
        return np.memmap(path, f"{self.byte_order(default='>')}{kind}{size}", "r", offset, shape)

    def scales(self) -> list[float]:
        """Of the stored values: one, or one for each step of the slowest axis."""
        scales, units = self.numbers("image scaling factor", default=1), self.number("quantification units", default=1)
        if units != 1 and set(scales) not in ({1}, {units}):
            raise InputError("has 'quantification units' and another 'image scaling factor'; give one")
        return scales if units == 1 else [units]

    def patient_position(self) -> str | None:
        """Such as `hfs`, which is also STIR's for what is left out or unknown. None if it is some other."""
        entering = self.word("patient orientation")
        position = _ENTERING.get(entering, entering)
        position += _LYING.get(self.word("patient rotation"), "?") if len(position) == 2 else ""
        return position if position in _POINTING else None

    def patient_axes(self) -> tuple[int, int, int] | None:
        """The sign in LPS of the scanner's x, y and z; None unless the header has the patient supine or prone."""
        if (position := self.patient_position()) is None or "d" in position or not self.word("patient orientation"):
            return None
        x, y, z = map(int, np.sign(_POINTING[position]))
        return x, y, z
