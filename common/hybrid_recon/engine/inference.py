"""A bundle's method with its weights, ready to run on a scan."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from hybrid_recon.core.method import Progress, is_marked, without_weights
from hybrid_recon.core.region import on_region
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.engine.loop import ScanInferer
from hybrid_recon.engine.postprocessing import Postprocessing
from hybrid_recon.errors import InputError, WrongBundleError
from hybrid_recon.evaluation.fidelity import Limits, judge, outside_training
from hybrid_recon.evaluation.probe import Probe
from hybrid_recon.evaluation.verification import FidelityCheck
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.nn.acceleration import accelerate
from hybrid_recon.nn.weights import load_weights
from hybrid_recon.settings import as_flag


class Reconstructor:
    """A bundle's method, ready to run: the loop, the network with its weights, and the checks of the image.

    Args:
        method: the method's name, for reports.
        weights: are read only if a method needs them.
        device: in place of the inferer's.
        trained_for: what the weights have seen of `pixel_mm`, or of any fact of a scan's `summary()` or a result's
            `diagnostics`; see `outside_training`. It counts only if the method runs the network.
        postprocessing: MONAI's transforms; see `Postprocessing`.
        fast_convolutions: whether to `accelerate` the network.
    """

    def __init__(
        self,
        method: str,
        inferer: ScanInferer,
        network: nn.Module | None = None,
        weights: Path | None = None,
        device: torch.device | None = None,
        trained_for: Limits | None = None,
        fidelity: FidelityCheck | None = None,
        probe: Probe | None = None,
        postprocessing: Any = None,
        fast_convolutions: bool | str = True,
    ) -> None:
        if not isinstance(inferer, ScanInferer):
            inferer = import_module("hybrid_recon.compat.inferers").ForeignInferer(inferer)
        self.method, self.inferer = method, inferer if device is None else inferer.to(device)
        self.device, self._fast = self.inferer.device, as_flag("fast_convolutions", fast_convolutions)
        self._network, self._weights, self._limits = network, Path(weights or ""), trained_for or {}
        self._check, self._probe = fidelity or FidelityCheck(), probe
        self._postprocessing = Postprocessing(postprocessing) if postprocessing else None
        # A bad file of weights is thus reported before any scan is read.
        self._learned = self.network_for(self.inferer.method, self._check.baseline, probe and probe.baseline)

    @cached_property
    def network(self) -> nn.Module | None:
        """With its weights, on the device; None if the bundle has none."""
        if self._network is None:
            return None
        network = load_weights(self._network, self._weights).to(self.device).eval()
        return accelerate(network) if self._fast else network

    def network_for(self, *methods: Any) -> nn.Module | None:
        """None if they need none."""
        return self.network if any(each and not is_marked(each, without_weights) for each in methods) else None

    def __call__(self, scan: Scan, progress: Progress | None = None, name: str | None = "scan") -> Reconstruction:
        """`name` is the scan's, for any transform that saves a file. Without one there is no postprocessing."""
        scan = self.inferer.adopt(scan)
        with _watching(self._learned) as calls:
            result = self.inferer(scan, self._learned, progress)
        figures = [value for value in result.diagnostics.values() if isinstance(value, float)]
        if not all(map(math.isfinite, [*figures, *map(float, result.image.detach().aminmax())])):
            raise InputError("gave an image with NaN or infinite values; check the data's scale and the weights")
        facts = scan.summary() | result.diagnostics | {"pixel_mm": float(f"{max(scan.grid.voxel_mm[:2]):.3g}")}
        outside = outside_training(facts, self._limits if calls else {})
        result.warnings += [each for each in scan.cautions if each not in result.warnings]
        forecast = self.inferer.forecast(scan, self._learned, self._check.baseline) if self._check.verify else None
        withheld = None if forecast is None else forecast.figures(self.method, self._check.name)
        tolerance = scan.tolerance if self._check.tolerance is None else self._check.tolerance
        result.covered = scan.covered
        result.fidelity = judge(
            result, tolerance, outside, withheld, scan.roughest if calls else math.inf, scan.suspects
        )
        result.warnings += [each for each in outside.values() if each not in result.warnings]
        result.figures += scan.figures(result)
        if self._check.verify and withheld is None:
            result.warnings.append("The scan has nothing to spare, so no measurements were withheld to verify it.")
        if self._probe is not None and self._probe.enabled:
            result.probe = self._probed(self._probe, scan, result)
            if result.probe is None:
                result.warnings.append("The image has no room for a lesion in its tissue, so it was not probed.")
        result = result if scan.region is None else on_region(result, scan.region)
        if self._postprocessing is not None and name is not None:
            result.postprocessed = self._postprocessing(result, name)
        return result

    def _probed(self, probe: Probe, scan: Scan, result: Reconstruction) -> dict[str, Any] | None:
        rival = self.inferer.with_method(probe.baseline)
        return probe(
            scan,
            result,
            lambda each: self.inferer(each, self._learned).image,
            lambda each: rival(each, self._learned).image,
        )

    def load(self, path: Path) -> Scan:
        return self.inferer.adopt(load_scan(path, dynamic="mri_dynamic" in self.inferer.splitters))

    def other_inputs(self) -> list[Path]:
        return self.inferer.other_inputs()

    def for_kind(self, kind: str) -> Self:
        return self

    def settings(self) -> dict[str, Any]:
        weights = dict.fromkeys(("network", "weights", "weights_sha256"))
        return {
            "method": self.method,
            **self.inferer.settings(),
            **self._check.settings(),
            **({} if self._probe is None else self._probe.settings()),
            **(weights if self._learned is None else self._weights_settings()),
            "device": str(self.device),
        }

    def _weights_settings(self) -> dict[str, Any]:
        digest = hashlib.sha256(self._weights.read_bytes()).hexdigest()
        return {"network": type(self._network).__name__, "weights": self._weights.name, "weights_sha256": digest}


@contextmanager
def _watching(network: nn.Module | None) -> Iterator[set[bool]]:
    """A set that is empty until any part of the network has run."""
    calls: set[bool] = set()
    with ExitStack() as hooks:
        for module in () if network is None else network.modules():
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
