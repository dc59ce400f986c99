"""The inferers that earlier configs name. Each is the one loop, with the splitter of its kind."""

from pathlib import Path
from typing import Any, Self

from torch import nn

from hybrid_recon.compat.methods import Monitor, takes_a_tool, with_its_tool, with_patchwise
from hybrid_recon.core.method import Progress
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.engine.loop import ScanInferer
from hybrid_recon.errors import WrongBundleError
from hybrid_recon.evaluation.fidelity import Forecast

__all__ = ["Monitor"]


class _Former(ScanInferer):
    """Splitters are imported as they are made, since one modality needs nothing of another's kernels."""

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(self.splitters)

    def __call__(self, scan: Scan, network: Any, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        """They took their device from the network."""
        parameter = next(network.parameters(), None) if isinstance(network, nn.Module) else None
        return ScanInferer.__call__(self if parameter is None else self.to(parameter.device), scan, network, progress)


class PlanewiseInferer(_Former):
    def __init__(self, calibration: Any, method: Any = None, *settings: Any, **named: Any) -> None:
        from hybrid_recon.mri.cartesian.splitter import Planes

        super().__init__(Planes(calibration, *settings, **named), method)


class GuidedInferer(_Former):
    def __init__(self, *settings: Any, method: Any = None, **named: Any) -> None:
        from hybrid_recon.mri.guided.splitter import GuidedPlanes

        super().__init__(GuidedPlanes(*settings, **named), method)


class SubspaceInferer(_Former):
    def __init__(self, method: Any, *settings: Any, **named: Any) -> None:
        from hybrid_recon.mri.dynamic.splitter import Factors

        super().__init__(Factors(*settings, **named), method)

    def _adapted(self, method: Any) -> Any:
        return with_its_tool(method) if takes_a_tool(method) else method


class SlicewiseInferer(_Former):
    def __init__(self, method: Any, *settings: Any, **named: Any) -> None:
        from hybrid_recon.ct.sparse_view.splitter import CtSlices
        from hybrid_recon.mri.radial.splitter import RadialSlices

        super().__init__([CtSlices(*settings, **named), RadialSlices(*settings, **named)], method)


class SlabwiseInferer(_Former):
    def __init__(self, method: Any, patchwise: Any, *settings: Any, **named: Any) -> None:
        self._patchwise = patchwise
        super().__init__(self._splitter(*settings, **named), method)

    def _splitter(self, *settings: Any, **named: Any) -> Any:
        from hybrid_recon.ct.low_dose.splitter import Slabs

        return Slabs(*settings, **named)

    def _adapted(self, method: Any) -> Any:
        return with_patchwise(method, self._patchwise)


class SpectralInferer(SlabwiseInferer):
    def _splitter(self, *settings: Any, **named: Any) -> Any:
        from hybrid_recon.ct.spectral.splitter import SpectralSlabs

        return SpectralSlabs(*settings, **named)


class EmissionInferer(_Former):
    def __init__(self, method: Any, *settings: Any, **named: Any) -> None:
        from hybrid_recon.pet.splitter import Frames

        super().__init__(Frames(*settings, **named), method)


class ForeignInferer(ScanInferer):
    """A user's own inferer, of `protocols.ScanInferer` or of a part of it. No `kinds` means any."""

    def __init__(self, inferer: Any) -> None:
        self._inferer, self.method = inferer, inferer
        self.splitters = dict.fromkeys(getattr(inferer, "kinds", ()))

    def __call__(self, scan: Scan, network: Any, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        if self.splitters and scan.kind not in self.splitters:
            raise WrongBundleError(scan.kind, self.splitters)
        return self._inferer(scan, network, progress)

    def with_method(self, method: Any) -> Self:
        return type(self)(self._inferer.with_method(method))

    def settings(self) -> dict[str, Any]:
        return self._inferer.settings()

    def adopt(self, scan: Scan) -> Scan:
        return getattr(self._inferer, "adopt", lambda scan: scan)(scan)

    def other_inputs(self) -> list[Path]:
        return getattr(self._inferer, "other_inputs", list)()

    def forecast(self, scan: Scan, network: Any, baseline: Any) -> Forecast:
        self._inferer.forecast(scan, network, baseline, tally := _Tally())
        return tally.total


class _Tally:
    total = Forecast()

    def add(self, *errors: Any) -> None:
        self.total += Forecast.of(*errors)
