"""What `inference.json` is made of: the inputs, the method, and the engine that takes each scan to its files."""

import hashlib
import logging
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from monai.engines import Evaluator
from torch import nn
from torch.utils.data import Dataset
from tqdm import tqdm

from hybrid_recon.bundles import bundle_metadata
from hybrid_recon.errors import HybridReconError, InputError, WrongBundleError
from hybrid_recon.evaluation.report import make_record
from hybrid_recon.io.results import ResultFolders
from hybrid_recon.io.scans import find_scans, load_scan
from hybrid_recon.io.weights import load_weights
from hybrid_recon.scans import Reconstruction, Scan
from hybrid_recon.settings import as_list
from hybrid_recon.workflows.runtime import one_at_a_time

_log = logging.getLogger(__name__)


class ScanFiles(Dataset[Path | None]):
    """The scans that `input` or `dataset_dir` names: a file, or those in a folder. None stands for the example."""

    def __init__(self, input: Path | None, dataset_dir: Path | None = None) -> None:
        given = input or dataset_dir
        self._files: list[Path | None] = [given and Path(given)]
        if given is not None and Path(given).is_dir():
            self._files = [*find_scans(Path(given))]
            if not self._files:
                raise InputError("holds no raw scans (.yaml, .json, .h5, .cfl, .xml or .npy)", Path(given))

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Path | None:
        return self._files[index]


class Reconstructor:
    """A bundle's method, ready to run: its inferer, and its network with weights.

    Args:
        method: the method's name, for reports.
        trained_for: for any fact of a scan's `summary()` or a result's `diagnostics`, the largest value that the
            weights have seen, or a list of all. A result of the network on another gets a warning.
    """

    def __init__(
        self,
        method: str,
        inferer: Any,
        network: nn.Module,
        weights: Path,
        device: torch.device,
        trained_for: Mapping[str, float | list[str]] | None = None,
    ) -> None:
        self.method, self.inferer, self.device = method, inferer, device
        self.network = load_weights(network, Path(weights)).to(device).eval()
        self._weights, self._limits = Path(weights), trained_for or {}

    def __call__(self, scan: Scan, progress: Callable[[int, int], None] | None = None) -> Reconstruction:
        with _watching(self.network) as calls:
            result: Reconstruction = self.for_scan(scan).inferer(scan, self.network, progress)
        if not result.image.isfinite().all():
            raise InputError("gave an image with NaN or infinite values; check the data's scale and the weights")
        facts = scan.summary() | result.diagnostics
        for name, limit in self._limits.items() if calls else ():
            if isinstance(limit, list) and facts[name] not in limit:
                result.warnings.append(f"The network was not trained for a {facts[name]} {name}.")
            elif not isinstance(limit, list) and facts[name] > 1.1 * limit:
                result.warnings.append(
                    f"The {name} of {facts[name]:g} is beyond the {limit:g} that the network was trained for."
                )
        return result

    def for_scan(self, scan: Scan) -> Self:
        if scan.kind not in getattr(self.inferer, "kinds", [scan.kind]):
            raise WrongBundleError(scan.kind, self.inferer.kinds)
        return self

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.method,
            **self.inferer.settings(),
            "network": type(self.network).__name__,
            "weights": self._weights.name,
            "weights_sha256": hashlib.sha256(self._weights.read_bytes()).hexdigest(),
            "device": str(self.device),
        }


@contextmanager
def _watching(network: nn.Module) -> Iterator[set[bool]]:
    """A set that is empty until any part of the network has run."""
    calls: set[bool] = set()
    with ExitStack() as hooks:
        for module in network.modules():
            hooks.enter_context(module.register_forward_pre_hook(lambda *_: calls.add(True)))
        yield calls


class ReconstructorByKind:
    """For a bundle with a network for each kind of scan. Each is loaded when its first scan comes.

    Args:
        makers: by kind; each takes `device` and, optionally, `weights`.
        weights: in place of those that ship, for whatever kind of scan is given.
    """

    def __init__(
        self, makers: Mapping[str, Callable[..., Reconstructor]], device: torch.device, weights: Path | None = None
    ) -> None:
        self.device, self._makers = device, makers
        self._options = {} if weights is None else {"weights": weights}
        self._made: dict[str, Reconstructor] = {}
        if weights is not None and not Path(weights).exists():
            raise InputError("no such file or folder", Path(weights))

    def for_scan(self, scan: Scan) -> Reconstructor:
        if scan.kind not in self._makers:
            raise WrongBundleError(scan.kind, self._makers)
        if scan.kind not in self._made:
            self._made[scan.kind] = self._makers[scan.kind](device=self.device, **self._options)
        return self._made[scan.kind]

    def __call__(self, scan: Scan, progress: Callable[[int, int], None] | None = None) -> Reconstruction:
        return self.for_scan(scan)(scan, progress)


class ReconstructionEvaluator(Evaluator):
    """Takes each scan to its image and report. A bad scan does not stop the others, but `run` then raises.

    Args:
        example: writes the built-in example into a folder and returns its file.
    """

    def __init__(
        self,
        dataset: ScanFiles,
        reconstructor: Reconstructor | ReconstructorByKind,
        results: ResultFolders,
        example: Callable[[Path], Path],
        bundle_root: Path,
        handlers: list[Any] | None = None,
    ) -> None:
        loader = one_at_a_time(dataset)
        super().__init__(reconstructor.device, loader, val_handlers=as_list(handlers or []), decollate=False)
        self._reconstructor, self._results, self._example = reconstructor, results, example
        self._metadata = bundle_metadata(Path(bundle_root))
        self._failures: list[InputError] = []

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        self._failures.clear()
        super().run(global_epoch)
        if self._failures and self.state.epoch_length == 1:
            raise self._failures[0]
        for failure in self._failures:
            print(f"error: {failure}", file=sys.stderr)
        if self._failures:
            raise HybridReconError(f"{len(self._failures)} of {self.state.epoch_length} scans failed")

    def _iteration(self, engine: Any, batchdata: Any) -> dict[str, Any]:
        try:
            return {"folder": self._process(batchdata)}
        except InputError as error:
            self._failures.append(InputError(error.cause, error.path or batchdata))
            return {}

    def _process(self, source: Path | None) -> Path:
        started = time.perf_counter()
        if source is None:
            with tempfile.TemporaryDirectory() as folder:
                scan = load_scan(self._example(Path(folder)))
        else:
            scan = load_scan(source)
        reconstructor = self._reconstructor.for_scan(scan)
        loaded = time.perf_counter()
        with tqdm(desc=source.name if source else "example", unit="slice", file=sys.stdout) as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            result = reconstructor(scan, progress)
        seconds = {"reading": loaded - started, "reconstruction": time.perf_counter() - loaded}
        record = make_record(source, scan, result, self._metadata, reconstructor.settings(), seconds)
        target = self._results.save(source, result, record)
        for warning in result.warnings:
            _log.warning(f"warning: {warning}")
        _log.info(f"image:  {target / 'image.nii.gz'}\nreport: {target / 'report.html'}")
        return target
