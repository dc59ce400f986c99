"""The inputs of a run, and what became of all else that lies in their folders."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torch.utils.data import Dataset

from hybrid_recon.core.accounts import Account, listed
from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.formats.description import parse_description
from hybrid_recon.formats.files import DESCRIPTION_SUFFIXES, reading, suffix_of, visible_in
from hybrid_recon.formats.readers import find_scans, named_files
from hybrid_recon.formats.table import FORMATS
from hybrid_recon.formats.unreadable import advice_for
from hybrid_recon.settings import as_list

_NO_SCAN = "is of no known raw format, and no scan here uses it"


class ScanFiles(Dataset[Path | None]):
    """The scans that `input` or `dataset_dir` names: files, or those in folders. None stands for the example.

    Attributes:
        names: for the results of those scans that are called after their subfolders.
        warnings: about what was passed over.
    """

    def __init__(self, input: Path | Sequence[Path] | None, dataset_dir: Path | None = None) -> None:
        given = dataset_dir if input is None else input
        if given in ([], ()):
            raise SettingError("input is an empty list")
        self.names, self.warnings = dict[Path | None, str](), list[str]()
        found = (scan for path in as_list(given) for scan in self._scans_of(Path(path)))
        self._files: list[Path | None] = (
            [None] if given is None else [*{scan.resolve(): scan for scan in found}.values()]
        )

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Path | None:
        return self._files[index]

    def _scans_of(self, path: Path) -> list[Path]:
        scans, warnings = survey(path) if path.is_dir() else ([path], [])
        if not scans:
            raise InputError(" ".join([f"holds no raw scans: {', '.join(map(str, FORMATS))}.", *warnings[:3]]), path)
        self.names |= {scan: scan.parent.name for scan in scans if path not in (scan, scan.parent)}
        self.warnings += warnings
        return scans


def survey(folder: Path) -> tuple[list[Path], list[str]]:
    """The scans in a folder, and sentences on all else that is neither a part of one, nor hidden, nor our results.

    A subfolder whose only scan is a description is that scan, as one with a scanner's header is.
    """
    if (scans := find_scans(folder)) == [folder]:
        return scans, []
    entries, passed = visible_in(folder), defaultdict[str, list[str]](list)
    taken = {path for file in named_files(scans) for path in (file, *file.parents)} | {*map(Path.resolve, scans)}
    used = [entry for entry in entries if entry.resolve() in taken]
    account = Account("files and folders", len(entries))
    for entry in sorted(set(entries).difference(used)):
        try:
            inner = find_scans(entry) if entry.is_dir() else []
            if len(inner) == 1 and _is_description(inner[0]):
                scans, used = scans + inner, [*used, entry]
            elif not inner and _holds_results(entry):
                account = account.without("results", 1)
            else:
                passed[_why_not(entry, inner)].append(entry.name)
        except OSError as error:
            passed[f"cannot be read: {error.strerror}"].append(entry.name)
    for reason, names in passed.items():
        account = account.without(reason, names)
    account.closed(used=len(used))
    return scans, [_sentence(reason, names) for reason, names in passed.items()]


def _is_description(path: Path) -> bool:
    """YAML or JSON in a subfolder that cannot be parsed is more likely some other program's."""
    with suppress(InputError), reading(path, "a scan description"):
        return suffix_of(path) in DESCRIPTION_SUFFIXES and "kind" in parse_description(path)
    return False


def _holds_results(entry: Path) -> bool:
    images = [entry / "image.nii.gz", *entry.glob("*/image.nii.gz")] if entry.is_dir() else []
    return any(image.with_name("report.json").is_file() for image in images)


def _why_not(entry: Path, inner: list[Path]) -> str:
    if len(inner) == 1 and suffix_of(inner[0]) in DESCRIPTION_SUFFIXES:
        return f"is a folder whose {inner[0].name} cannot be read as a scan description"
    if inner:
        return "is a folder with scans of its own; give it as an input"
    if advice := advice_for(entry):
        return advice
    return "is a folder of no known raw format; try `hybrid-recon inspect` on it" if entry.is_dir() else _NO_SCAN


def _sentence(reason: str, names: list[str]) -> str:
    """All that may be a scan is named."""
    which = f"{len(names)} files{listed(names, len(names))}" if reason == _NO_SCAN and names[1:] else ", ".join(names)
    return f"Passed over {which}: {'each' if names[1:] else 'it'} {reason}."
