"""What the lab scanners share: a header of `key=value` lines beside a folder of numbered pictures."""

import re
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.numbered_views import STRAY
from hybrid_recon.ct.io.recording import Recording, RecordingReader
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import DESCRIPTION_SUFFIXES, read_text, reading, suffix_of, visible_in
from hybrid_recon.formats.numbering import skipped, stray_copies
from hybrid_recon.formats.numbers import NotANumberError, read_number, unit_in
from hybrid_recon.formats.readers import is_scan
from hybrid_recon.formats.stacks import PICTURE_SUFFIXES, PictureFiles
from hybrid_recon.formats.text import comparable, refuse_unfinished


class Header:
    """The values of one section. Case and spaces in a key make no difference."""

    def __init__(self, path: Path, section: str) -> None:
        self.path, self._values, inside = path, dict[str, str](), False
        refuse_unfinished(text := read_text(path))
        for line in map(str.strip, text.split("\n")):
            if line.startswith("["):
                inside = _plain(line).startswith(f"[{section}]")
            elif inside and "=" in line:
                key, _, value = line.partition("=")
                self._values.setdefault(_plain(key), value.strip(' \t"'))

    def text(self, key: str, default: str = "") -> str:
        return self._values.get(_plain(key), default)

    def number(self, key: str, default: float | None = None) -> float:
        """In the unit that the key names. Windows writes a decimal comma in some countries."""
        if not (text := re.split(r"\s[;#]|^[;#]", self.text(key))[0].strip(' \t"')):
            if default is None:
                raise InputError(f"lacks {key}", self.path)
            return default
        try:
            if abs(value := read_number(text, unit_in(key), comma_is_decimal=True)) < 1e9:
                return value
        except NotANumberError:
            pass
        except InputError as error:
            raise InputError(f"its {key}: {error.cause}", self.path) from error
        raise InputError(f"its {key} is '{text[:40]}', not a number under 10⁹", self.path)

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) < 1e-9:
            raise InputError(f"its {key} is {value:g}, and must be above 0", self.path)
        return value


def _plain(key: str) -> str:
    return "".join(key.lower().split())


def numbered_pictures(folder: Path, prefix: str) -> dict[int, Path]:
    """Those named `prefix` and a number, in its order. Of several kinds of picture, TIFF goes first."""
    named, entries = re.compile(re.escape(comparable(prefix)) + "([0-9]{1,12})"), visible_in(folder)
    found = [(match, file) for file in entries if (match := named.fullmatch(comparable(file.stem)))]
    for suffix in PICTURE_SUFFIXES:
        if files := {int(match[1]): file for match, file in found if suffix_of(file) == suffix}:
            return dict(sorted(files.items()))
    return {}


def account_of(pictures: dict[int, Path], declared: int | None, expected: range) -> Account:
    """Of numbered pictures and the stray copies beside them, where the scan should have the `expected` numbers."""
    first, numbers = next(iter(pictures.values())), [number for number in pictures if number in expected]
    stem = comparable(first.stem).rstrip("0123456789")
    alike = [file for file in visible_in(first.parent) if stem in comparable(file.stem) and file.suffix == first.suffix]
    regular = set(pictures.values())
    strays = [file.name for file in stray_copies(alike) if file not in regular]
    lost = skipped(numbers, expected.start, expected.stop)
    account = Account("views", len(pictures) + len(strays), declared, len(expected) - len(numbers), lost)
    return account.without(STRAY, strays)


def frames_of(files: list[Path], rows: float, columns: float) -> Frames:
    """`rows` and `columns` are the header's, or 0 where it has none."""
    frames = Frames(PictureFiles(files))
    if any(stated not in (0, size) for stated, size in zip((rows, columns), frames.shape[2:], strict=True)):
        raise InputError(
            f"gives {columns:g} x {rows:g} pixels, and {files[0].name} has {frames.shape[3]} x {frames.shape[2]}, so "
            "their size is not known; name the pictures and their geometry in a scan description"
        )
    return frames


class FolderReader(RecordingReader):
    """A header, or a folder that holds one."""

    @abstractmethod
    def is_header(self, path: Path) -> bool: ...

    @abstractmethod
    def pictures(self, header: Path) -> dict[int, Path]:
        """Its projections, by their numbers."""

    @abstractmethod
    def recording(self, header: Path) -> Recording: ...

    def preference(self, header: Path) -> tuple[int, ...]:
        """Of several headers for the same pictures, the one with the least is read."""
        return (len(header.name),)

    def recognises(self, path: Path) -> bool:
        return bool(self._scans_in(path)) if path.is_dir() else self.is_header(path)

    def open(self, path: Path, key: str | None = None) -> Recording:
        headers = self._scans_in(path) if path.is_dir() else [path]
        if len(headers) > 1:
            raise InputError(f"holds {len(headers)} scans; name one, such as {headers[0].name}")
        with reading(headers[0], "a scanner's header"):
            return self.recording(headers[0])

    def stands_alone(self, path: Path) -> bool:
        """A folder with several scans, or with a description of its scan, is a batch."""
        if not path.is_dir():
            return path in self._scans_in(path.parent)
        descriptions = (entry for entry in visible_in(path) if suffix_of(entry) in DESCRIPTION_SUFFIXES)
        return len(self._scans_in(path)) == 1 and not any(map(is_scan, descriptions))

    def companions(self, path: Path) -> list[Path]:
        headers = self._scans_in(path) if path.is_dir() else [path]
        return [file for header in headers for file in (header, *self.pictures(header).values())]

    def _scans_in(self, folder: Path) -> list[Path]:
        """A header for each set of pictures."""
        scans: dict[Path, Path] = {}
        for header in sorted(filter(self.is_header, visible_in(folder)), key=self.preference):
            with suppress(InputError, OSError, UnicodeError):
                if pictures := self.pictures(header):
                    scans.setdefault(next(iter(pictures.values())), header)
        return sorted(scans.values())
