"""Siemens' own files, told apart. Sinograms and exports are refused with the converter to use."""

from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import find_file, suffix_of
from hybrid_recon.formats.interfile import Interfile, is_interfile

EXPORTS = (".ptd", ".bf")
_DATA_FILES = (".s", ".n", ".a")


def is_siemens_file(path: Path) -> bool:
    """An export, or the data file of a Siemens header."""
    return path.is_file() and (
        suffix_of(path) in EXPORTS or (suffix_of(path) in _DATA_FILES and is_interfile(_header_of(path)))
    )


def refuse_siemens(path: Path) -> None:
    """Passes anything else, and list mode."""
    if suffix_of(path) in EXPORTS:
        raise InputError("is a Siemens raw-data export; unpack it with nm_extract of pet-rd-tools", path)
    if not is_interfile(named := _header_of(path) if suffix_of(path) in _DATA_FILES else path):
        return
    header = Interfile(named)
    if not header.text("SMS-MI header name space", "SMS-MI version number") or is_list_mode(header):
        return
    kind = header.word("SMS-MI header name space") + header.word("PET data type")
    if norm_header(path):
        raise InputError(
            "is a Siemens normalisation file; name an mMR's as the `normalization` of a description, and expand any "
            "other to a .hs sinogram with STIR's correct_projdata",
            path,
        )
    if "image" in kind:
        raise InputError("is a Siemens Interfile image, not a sinogram", path)
    first = "uncompress it with intfcompr of Siemens' e7 tools, and " if header.word("compression") == "on" else ""
    raise InputError(f"is a Siemens sinogram; {first}convert it with STIR: stir_math -s out.hs {named.name}", path)


def norm_header(path: Path) -> Interfile | None:
    """If `path` is a normalisation's header or its data file."""
    if not is_interfile(named := _header_of(path) if suffix_of(path) in _DATA_FILES else path):
        return None
    header = Interfile(named)
    siemens = header.text("SMS-MI header name space", "SMS-MI version number")
    return (
        header
        if siemens and "normali" in header.word("SMS-MI header name space") + header.word("PET data type")
        else None
    )


def is_list_mode(header: Interfile) -> bool:
    return header.word("data format") == "coincidencelist"


def _header_of(path: Path) -> Path:
    return find_file(path.with_name(f"{path.name}.hdr"))
