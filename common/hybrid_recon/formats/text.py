"""The one way to decode a small text file, however Windows or a Mac has saved it."""

import codecs
import re
import unicodedata
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from hybrid_recon.errors import InputError

# UTF-32's mark starts as UTF-16's does, so it goes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_WINDOWS_PAGES = (1252, 1250, 1251, 932, 936, 949, 950, 1253, 1254, 1255, 1256, 1257, 1258, 874, 850, 866)
_CODE_PAGES = [*(f"cp{number}" for number in _WINDOWS_PAGES), "mac_roman"]
_MOST_NAMES = 20_000


def decode(raw: bytes, folder: Path) -> str:
    """As Unicode if it is that; otherwise in the code page in which it names files of `folder`, or the Western one."""
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8-sig")
    named: set[str] = set()
    with suppress(OSError):
        for entry in islice(chain(folder.glob("*"), folder.glob("*/*")), _MOST_NAMES):
            named |= _foreign_letters(entry.name)
    texts = (raw.decode(page, "replace") for page in (_CODE_PAGES if named else _CODE_PAGES[:1]))
    return max(texts, key=lambda text: len(_foreign_letters(text) & named))


def comparable(name: str) -> str:
    """The same for names that Windows or a Mac takes for one: whatever their case, and however accents are stored."""
    return unicodedata.normalize("NFC", name).lower()


def refuse_unfinished(text: str) -> None:
    """For a header whose last keys would otherwise take their defaults."""
    if text.endswith("\0" * 8):
        raise InputError("ends in zero bytes, as a file does that is still being copied")


def _foreign_letters(text: str) -> set[str]:
    return set(re.findall(r"[^\x00-\x7f\ufffd]+", comparable(text)))
