"""The inputs of a run."""

from pathlib import Path

from torch.utils.data import Dataset

from hybrid_recon.errors import InputError
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.formats.table import FORMATS


class ScanFiles(Dataset[Path | None]):
    """The scans that `input` or `dataset_dir` names: a file, or those in a folder. None stands for the example."""

    def __init__(self, input: Path | None, dataset_dir: Path | None = None) -> None:
        given = input or dataset_dir
        self._files: list[Path | None] = [given and Path(given)]
        if given is not None and Path(given).is_dir():
            self._files = [*find_scans(Path(given))]
            if not self._files:
                raise InputError(f"holds no raw scans: {', '.join(map(str, FORMATS))}", Path(given))

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Path | None:
        return self._files[index]
