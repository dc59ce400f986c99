"""Which `.seq` file belongs to a raw file. It needs no pypulseq."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading, stem_of, suffix_of

if TYPE_CHECKING:
    from hybrid_recon.mri.io.mrd.sources import Source

_TAIL_BYTES = 1024  # The signature is a file's last section.
_INSTALL = "install it with: pip install 'hybrid-recon[pulseq]'"


def sequences_beside(path: Path) -> list[Path]:
    """The sequence files of a raw file's folder."""
    files = (file for file in path.parent.iterdir() if suffix_of(file) == ".seq" and not file.name.startswith("."))
    return sorted(file for file in files if file.is_file())


def with_sequence(source: Source, path: Path, named: Path | None = None) -> Source:
    """The measurement at `path` as its sequence has it, or just as it is if there is none.

    That is the `named` file; or else the one beside it with the signature that the scanner recorded, or with its name.
    """
    recorded, beside = source.header.sequence_signature, sequences_beside(path)
    signed = (file for file in beside if recorded and _signature(file) == recorded)
    alike = (file for file in beside if stem_of(file).lower() == stem_of(path).lower())
    if (sequence := named or next(signed, None) or next(alike, None)) is None:
        return source
    if find_spec("pypulseq") is None:
        if named is not None:
            raise InputError(f"needs the package pypulseq to be read; {_INSTALL}", named)
        unread = f"{sequence.name} was not read, since that needs the package pypulseq; {_INSTALL}"
        source.header = replace(source.header, warnings=(*source.header.warnings, unread))
        return source
    from hybrid_recon.mri.io.pulseq.playout import read_playout
    from hybrid_recon.mri.io.pulseq.source import SequencedSource

    with reading(sequence, "a Pulseq sequence"):
        if recorded and (own := _signature(sequence)) and own != recorded:
            raise InputError(f"is not the sequence of {path.name}: its signature is {own}, and the scan's {recorded}")
        playout = read_playout(sequence)
    return SequencedSource(source, playout, sequence.name)


def _signature(file: Path) -> str:
    with file.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        found = re.search(rb"^Hash +([0-9a-f]{32})\s*$", stream.read(), re.MULTILINE | re.IGNORECASE)
    return found[1].decode().lower() if found else ""
