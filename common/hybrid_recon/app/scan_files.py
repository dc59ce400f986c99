"""The inputs of a run."""

from collections.abc import Sequence
from pathlib import Path

from torch.utils.data import Dataset

from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.formats.table import FORMATS
from hybrid_recon.settings import as_list


class ScanFiles(Dataset[Path | None]):
    """The scans that `input` or `dataset_dir` names: files, or those in folders. None stands for the example."""

    def __init__(self, input: Path | Sequence[Path] | None, dataset_dir: Path | None = None) -> None:
        given = dataset_dir if input is None else input
        if given in ([], ()):
            raise SettingError("input is an empty list")
        found = (scan for path in as_list(given) for scan in _scans_of(Path(path)))
        self._files: list[Path | None] = (
            [None] if given is None else [*{scan.resolve(): scan for scan in found}.values()]
        )

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Path | None:
        return self._files[index]


def _scans_of(path: Path) -> list[Path]:
    if not (scans := find_scans(path) if path.is_dir() else [path]):
        raise InputError(f"holds no raw scans: {', '.join(map(str, FORMATS))}", path)
    return scans
