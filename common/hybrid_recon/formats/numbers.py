"""The one way to read a number from text. Nothing after it is dropped: a unit is converted, and the rest refused."""

import math
import re

from hybrid_recon.errors import InputError

_LENGTHS = {"nm": 1e-6, "um": 1e-3, "micron": 1e-3, "microns": 1e-3, "mm": 1, "cm": 10, "m": 1e3, "inch": 25.4}
_UNITS: list[dict[str, float]] = [
    _LENGTHS,
    {prefix + name: 1 / size for name, size in _LENGTHS.items() for prefix in ("/", "1/")},
    dict.fromkeys(("°", "deg", "degree", "degrees"), 1) | dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
    {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "seconds": 1, "min": 60, "h": 3600},
    {"ev": 1e-3, "kev": 1, "mev": 1e3},
    {"bq": 1, "kbq": 1e3, "mbq": 1e6, "gbq": 1e9, "uci": 3.7e4, "mci": 3.7e7},
    {"g": 1e-3, "kg": 1, "lb": 0.45359237},
    {"": 1, "%": 0.01},
]
_SAME = str.maketrans({"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "µ": "u", "μ": "u"})
_SAME |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms of East Asian keyboards
_NUMBER = re.compile(r"([+-]?)([.,]?[0-9](?:[0-9.,']| (?=[0-9]{3}))*)(?:[ed]([+-]?[0-9]+))? *(.*)", re.DOTALL)
_PLAIN = re.compile(r"([0-9]*)(?:[.,]([0-9]*))?")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")
_EITHER = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_LONGEST = 100


class NotANumberError(InputError):
    """Text that does not even look like a number, and so may be a name."""


def read_number(text: str, unit: str = "", comma_is_decimal: bool = False) -> float:
    """With a decimal point or comma, any marks between its thousands, and any unit of the same kind as `unit`.

    Args:
        unit: that of the result, and of a number that states none.
        comma_is_decimal: settles `1,250`, which is otherwise refused. Programs do not mark thousands; people do.

    Raises:
        InputError: with a cause that starts with the text, for the caller to say where that stands.
    """
    try:
        return float(text)
    except ValueError:
        text = text.strip()
    match = _NUMBER.fullmatch(text.translate(_SAME).lower()) if len(text) <= _LONGEST else None
    if match is None or not any(match[4] in kind for kind in _UNITS):
        raise NotANumberError(f"'{text[:60]}' is not a number")
    sign, digits, exponent, stated = match.groups()
    if _EITHER.fullmatch(digits) and not (comma_is_decimal or exponent):
        decimal, whole = (sign + digits.replace(",", mark) for mark in (".", ""))
        raise InputError(f"'{text}' may have a decimal comma or a comma between thousands; write {decimal} or {whole}")
    if (parts := _PLAIN.fullmatch(digits) or _GROUPED.fullmatch(digits)) is None:
        raise NotANumberError(f"'{text}' is not a number")
    value = float(f"{sign}{re.sub('[^0-9]', '', parts[1])}.{parts.groups('')[-1]}e{exponent or 0}")
    if not stated:
        return value
    if (converted := convert(value, stated, unit)) is None:
        raise InputError(f"'{text}' is in {stated}, where " + (f"{unit} is wanted" if unit else "no unit is wanted"))
    return converted


def convert(value: float, unit: str, to: str) -> float | None:
    """None unless both units are known, and of one kind. Rounding is undone, so that 50 um is exactly 0.05 mm."""
    kinds = (kind for kind in _UNITS if unit in kind and to in kind)
    return next((float(f"{value * kind[unit] / kind[to]:.15g}") for kind in kinds), None)


def unit_in(name: str) -> str:
    """The unit that a key or a title names, as `column_mm`, `water_per_mm` and `Angle (deg)` do; or else empty."""
    name = re.sub(r"[_ ]per[_ ]turn$", "", name.translate(_SAME).lower()).replace("_per_", "_/")
    words = re.findall(r"[(\[] *([a-z°]+)", name) or re.split(r"[_ ]", name)[1:][-1:]
    return next((word for word in words if any(word in kind for kind in _UNITS)), "")


def starts_as_number(text: str) -> bool:
    return re.match(r"[+-]?([.,]?[0-9]|(nan|inf|infinity)$)", text.strip().translate(_SAME).lower()) is not None


def has_decimal_comma(text: str) -> bool:
    """Whether it is a number whose comma can be nothing else."""
    match = _NUMBER.fullmatch(text.strip()[:_LONGEST].translate(_SAME).lower())
    return bool(match and re.fullmatch(r"[0-9.' ]*,[0-9]+", match[2]) and not _EITHER.fullmatch(match[2]))
