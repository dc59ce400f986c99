"""The page that lists a batch's scans, each with a thumbnail and its verdict."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hybrid_recon.app.report.templates import environment
from hybrid_recon.app.report.words import in_plain_words
from hybrid_recon.formats.files import replacing

_MARK = '<meta name="generator" content="hybrid-recon">'
NO_INDEX = '<nav id="index"></nav>'  # in a report, until a batch lists it
_WAY_BACK = re.compile(rb'<nav id="index">.*?</nav>')
_HEAD_BYTES = 2**17
# A report's icon is its thumbnail.
_ICON = re.compile(rb'<link rel="icon" href="(data:image/png;base64,[A-Za-z0-9+/=]+)">')
_WORST_FIRST = ["fail", "caution", "pass", ""]


def write_index(folder: Path, reports: Mapping[Path, Mapping[str, Any]], failures: Sequence[str]) -> Path:
    """`reports` has each result's `report.json`, by its folder. An `index.html` of the user's own is left alone."""
    names = itertools.chain(["index.html"], (f"index_{number}.html" for number in itertools.count(2)))
    path = next(path for name in names if not (path := folder / name).exists() or _MARK.encode() in _head(path))
    scans = sorted(itertools.starmap(_entry, reports.items()), key=lambda scan: _WORST_FIRST.index(scan["verdict"]))
    with replacing(path) as partial:
        page = environment().get_template("index.html").render(mark=_MARK, scans=scans, failures=failures)
        partial.write_bytes(page.encode("utf-8", "replace"))
    for listed in reports:
        with suppress(PermissionError):  # An earlier result may be another user's.
            _link_back(listed / "report.html", path.name)
    return path


def _link_back(report: Path, index: str) -> None:
    """Only now is it known that there is an index, and by what name. A report may also be older than its batch."""
    link = f'<nav id="index"><a href="../{index}">← All scans</a></nav>'.encode()
    if (found := _WAY_BACK.search(_head(report))) and found[0] != link:
        with replacing(report) as partial:
            partial.write_bytes(report.read_bytes().replace(found[0], link, 1))


def _entry(folder: Path, report: Mapping[str, Any]) -> dict[str, str]:
    fidelity, icon = report.get("fidelity", {}), _ICON.search(_head(folder / "report.html"))
    sentences = *fidelity.get("findings", {}).values(), *fidelity.get("cautions", ())
    notes = [sentence.partition(". ")[0].rstrip(".") for sentence in sentences]
    if outside := fidelity.get("outside_training"):
        notes.append(f"Outside the training: {', '.join(map(in_plain_words, outside))}")
    if count := len(report.get("warnings", ())):
        notes.append(f"{count} warning{'s' * (count > 1)}")
    return {
        "name": folder.name,
        "link": f"./{quote(os.fsencode(folder.name))}/report.html",
        "thumbnail": icon[1].decode() if icon else "",
        "verdict": fidelity.get("verdict", ""),
        "note": " ".join(f"{note}." for note in notes),
    }


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
