"""The engine that takes each scan of a run to its files."""

import errno
import logging
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import ignite.distributed
import torch
from monai.engines import Evaluator
from tqdm import tqdm

from hybrid_recon._version import __version__
from hybrid_recon.app.fingerprint import content_hash, fingerprint, resolved
from hybrid_recon.app.report.page import in_words, make_record
from hybrid_recon.app.results import ResultFolders
from hybrid_recon.app.scan_files import ScanFiles
from hybrid_recon.engine.bundles import bundle_metadata
from hybrid_recon.engine.inference import Reconstructor, ReconstructorByKind
from hybrid_recon.engine.runtime import one_at_a_time
from hybrid_recon.engine.sharing import together
from hybrid_recon.errors import HybridReconError, InputError, SettingError
from hybrid_recon.settings import as_flag, as_list

_log = logging.getLogger(__name__)


class ReconstructionEvaluator(Evaluator):
    """A bad scan does not stop the others, but `run` then raises. Under torchrun the processes share the scans,
    or the parts of a lone one.

    Args:
        example: writes the built-in example into a folder and returns its file.
        overwrite: also does the scans whose result is there, from the same input and settings.

    Attributes:
        targets: once it has run, the folder of each scan that this process did.
    """

    def __init__(
        self,
        dataset: "ScanFiles",
        reconstructor: Reconstructor | ReconstructorByKind,
        results: ResultFolders,
        example: Callable[[Path], Path] | None = None,
        bundle_root: Path = Path(),
        handlers: list[Any] | None = None,
        overwrite: bool | str = False,
    ) -> None:
        loader = one_at_a_time(dataset)
        super().__init__(reconstructor.device, loader, val_handlers=as_list(handlers or []), decollate=False)
        self._reconstructor, self._results, self._example = reconstructor, results, example
        self._sources = [dataset[index] for index in range(len(dataset))]
        self._names, self._passed_over = (
            (dataset.names, dataset.warnings) if isinstance(dataset, ScanFiles) else ({}, [])
        )
        self._metadata, self._overwrite = bundle_metadata(Path(bundle_root)), as_flag("overwrite", overwrite)
        self._config = fingerprint(resolved(reconstructor))
        self._outcomes: list[str | InputError] = []
        self._helping = False  # with some parts of a scan that another process writes

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        rank, processes = ignite.distributed.get_rank(), ignite.distributed.get_world_size()
        targets = self._results.assign(self._sources, self._names)
        ignite.distributed.barrier()  # No folder is written before all have chosen the names.
        shared = len(self._sources) == 1 < processes
        self.targets = {source: targets[source] for source in self._sources[0 if shared else rank :: processes]}
        self._helping = shared and rank > 0
        self._outcomes.clear()
        with together() if shared else nullcontext():
            super().run(global_epoch)
        if self._helping:
            self._outcomes.clear()
        shares: list[Any] = [self._outcomes] * processes
        if processes > 1:
            torch.distributed.all_gather_object(shares, self._outcomes)
        outcomes = [outcome for share in shares for outcome in share]
        failures = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
        if rank:  # The first process reports for all, and torchrun would end it if another failed first.
            return
        for warning in self._passed_over:
            _log.warning(f"warning: {warning}")
        if len(outcomes) == 1 and failures:
            raise failures[0]
        for failure in failures:
            print(f"error: {failure}", file=sys.stderr)
        if len(outcomes) > 1:
            done, kept = outcomes.count("done"), outcomes.count("kept")
            _log.info(f"{len(outcomes)} scans: {done} reconstructed, {kept} already up to date, {len(failures)} failed")
            if done + kept:
                _log.info(f"index:  {self._results.write_index(targets | self.targets, failures)}")
        if failures:
            raise HybridReconError(f"{len(failures)} of {len(outcomes)} scans failed")

    def _iteration(self, engine: Any, batchdata: Any) -> dict[str, Any]:
        if (target := self.targets.get(batchdata)) is None:
            return {}
        try:
            self._outcomes.append(self._process(batchdata, target))
            return {"folder": self.targets[batchdata]}
        except InputError as error:
            named = error.path in (None, batchdata) or len(self._sources) == 1
            failure = InputError(error.cause, error.path or batchdata) if named else InputError(str(error), batchdata)
        except Exception as error:
            # A bad setting or a full disk would fail every scan.
            disk_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
            if len(self._sources) == 1 or isinstance(error, SettingError) or disk_full:
                raise
            failure = InputError(f"failed with {type(error).__name__}: {error}; run it alone for the trace", batchdata)
        self._outcomes.append(failure)
        return {}

    def _process(self, source: Path | None, target: Path) -> str:
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            content = "" if source is None else content_hash([source, *self._reconstructor.other_inputs()])
            if source is not None and not self._overwrite and self._is_current(target, content):
                _log.info(f"up to date: {target}")
                return "kept"
            if (path := source or (self._example and self._example(Path(folder)))) is None:
                raise SettingError("--input is needed, since this bundle has no example")
            scan = self._reconstructor.load(path)
            reconstructor = self._reconstructor.for_kind(scan.kind)
            loaded = time.perf_counter()
            with tqdm(
                desc=source.name if source else "example", unit="step", file=sys.stdout, disable=self._helping
            ) as bar:

                def progress(done: int, total: int) -> None:
                    bar.total = total
                    bar.update(done - bar.n)

                result = reconstructor(scan, progress, None if self._helping else target.name)
        if self._helping:
            return "done"
        seconds = {"reading": loaded - started, "reconstruction": time.perf_counter() - loaded}
        record = make_record(source, scan, result, self._metadata, reconstructor.settings(), seconds)
        record["fingerprint"] = self._fingerprint(scan.kind, content)
        self.targets[source] = target = self._results.save(target, source, result, record)
        for warning in result.warnings:
            _log.warning(f"warning: {warning}")
        _log.info(in_words(result))
        _log.info(f"image:  {target / 'image.nii.gz'}\nreport: {target / 'report.html'}")
        if result.postprocessed is not None:
            _log.info(f"postprocessed: {target / 'postprocessed.nii.gz'}")
        return "done"

    def _is_current(self, target: Path, content: str) -> bool:
        earlier = self._results.finished(target)
        if earlier.get("bundle") != self._metadata["name"]:
            return False
        return bool(earlier.get("fingerprint") == self._fingerprint(earlier["scan"]["kind"], content))

    def _fingerprint(self, kind: str, content: str) -> str:
        settings = self._reconstructor.for_kind(kind).settings() | {"device": None}
        versions = self._metadata["version"], __version__
        return fingerprint(content, self._config, settings, self._results.settings(), *versions)
