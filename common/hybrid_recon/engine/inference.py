"""A bundle's method with its weights, ready to run on a scan."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from hybrid_recon.core.protocols import Progress, ScanInferer
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.errors import InputError, WrongBundleError
from hybrid_recon.evaluation.fidelity import ROUGHEST, TOLERANCES, Limits, judge, outside_training
from hybrid_recon.evaluation.probe import Probe
from hybrid_recon.evaluation.verification import FidelityCheck
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.nn.fast_convolutions import use_fast_convolutions
from hybrid_recon.nn.weights import load_weights


class Reconstructor:
    """A bundle's method, ready to run: its inferer, and its network with weights.

    Args:
        method: the method's name, for reports.
        trained_for: what the weights have seen of `pixel_mm`, or of any fact of a scan's `summary()` or a result's
            `diagnostics`; see `outside_training`. It counts only if the method runs the network.
    """

    def __init__(
        self,
        method: str,
        inferer: ScanInferer[Any],
        network: nn.Module,
        weights: Path,
        device: torch.device,
        trained_for: Limits | None = None,
        fidelity: FidelityCheck | None = None,
        probe: Probe | None = None,
    ) -> None:
        self.method, self.device = method, device
        self.inferer = inferer if isinstance(inferer, ScanInferer) else _Completed(inferer)
        self.network = use_fast_convolutions(load_weights(network, Path(weights))).to(device).eval()
        self._weights, self._limits = Path(weights), trained_for or {}
        self._check, self._probe = fidelity or FidelityCheck(), probe

    def __call__(self, scan: Scan, progress: Progress | None = None) -> Reconstruction:
        scan = self.adopt(scan)
        with _watching(self.network) as calls:
            result: Reconstruction = self.for_kind(scan.kind).inferer(scan, self.network, progress)
        figures = [value for value in result.diagnostics.values() if isinstance(value, float)]
        if not all(map(math.isfinite, [*figures, *map(float, result.image.detach().aminmax())])):
            raise InputError("gave an image with NaN or infinite values; check the data's scale and the weights")
        facts = scan.summary() | result.diagnostics | {"pixel_mm": float(f"{max(scan.grid.voxel_mm[:2]):.3g}")}
        outside = outside_training(facts, self._limits if calls else {})
        withheld = self._check.withheld(self.method, self.inferer, scan, self.network)
        tolerance = TOLERANCES[scan.kind] if self._check.tolerance is None else self._check.tolerance
        result.covered = scan.covered
        result.fidelity = judge(
            result, tolerance, outside, withheld, ROUGHEST.get(scan.kind, math.inf) if calls else math.inf
        )
        result.warnings += outside.values()
        result.figures += scan.figures(result)
        if self._check.verify and withheld is None:
            result.warnings.append("The scan has nothing to spare, so no measurements were withheld to verify it.")
        if self._probe is not None and self._probe.enabled:
            result.probe = self._probed(self._probe, scan, result)
            if result.probe is None:
                result.warnings.append("The image has no room for a lesion in its tissue, so it was not probed.")
        return result

    def _probed(self, probe: Probe, scan: Scan, result: Reconstruction) -> dict[str, Any] | None:
        rival = self.inferer.with_method(probe.baseline)
        return probe(
            scan,
            result,
            lambda each: self.inferer(each, self.network).image,
            lambda each: rival(each, self.network).image,
        )

    def load(self, path: Path) -> Scan:
        return self.adopt(load_scan(path, dynamic="mri_dynamic" in self.inferer.kinds))

    def other_inputs(self) -> list[Path]:
        """The files that the method reads beside each scan."""
        return self.inferer.other_inputs()

    def adopt(self, scan: Scan) -> Scan:
        """As the kind that the inferer takes, if it can make it one."""
        return self.inferer.adopt(scan)

    def for_kind(self, kind: str) -> Self:
        if self.inferer.kinds and kind not in self.inferer.kinds:
            raise WrongBundleError(kind, self.inferer.kinds)
        return self

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.method,
            **self.inferer.settings(),
            **self._check.settings(),
            **({} if self._probe is None else self._probe.settings()),
            "network": type(self.network).__name__,
            "weights": self._weights.name,
            "weights_sha256": hashlib.sha256(self._weights.read_bytes()).hexdigest(),
            "device": str(self.device),
        }


class _Completed:
    """A user's inferer that has only a part of `ScanInferer`, with defaults for the rest. No `kinds` means any."""

    def __init__(self, inferer: Any) -> None:
        self._inferer = inferer

    def __call__(self, *arguments: Any) -> Reconstruction:
        return self._inferer(*arguments)

    def __getattr__(self, name: str) -> Any:
        defaults = {"kinds": (), "adopt": lambda scan: scan, "other_inputs": list}
        return getattr(self._inferer, name, defaults[name]) if name in defaults else getattr(self._inferer, name)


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

    def load(self, path: Path) -> Scan:
        return load_scan(path)

    def other_inputs(self) -> list[Path]:
        return []

    def for_kind(self, kind: str) -> Reconstructor:
        if kind not in self._makers:
            raise WrongBundleError(kind, self._makers)
        if kind not in self._made:
            self._made[kind] = self._makers[kind](device=self.device, **self._options)
        return self._made[kind]

    def __call__(self, scan: Scan, progress: Progress | None = None) -> Reconstruction:
        return self.for_kind(scan.kind)(scan, progress)
