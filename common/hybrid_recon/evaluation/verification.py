"""The settings of a bundle's fidelity check, and its test on withheld measurements."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from hybrid_recon.core.protocols import ScanInferer, settings_of
from hybrid_recon.core.scan import Scan
from hybrid_recon.evaluation.fidelity import Forecast
from hybrid_recon.settings import as_flag, as_number, choose


def baseline_settings(name: str, method: object) -> dict[str, Any]:
    """For reports."""
    return {"baseline": name, **{f"baseline_{key}": value for key, value in settings_of(method).items()}}


class FidelityCheck:
    """An inferer takes part through its `forecast`.

    Args:
        tolerance: the share of the data, beyond its noise, that an image may leave unexplained; by default that of
            the scan's kind.
        verify: whether to test on withheld measurements.
        baseline: the name, in `methods`, of the classical method to test against.
    """

    def __init__(
        self,
        tolerance: float | None = None,
        verify: bool | str = False,
        baseline: str | None = None,
        methods: Mapping[str, Any] | None = None,
    ) -> None:
        self.tolerance = None if tolerance is None else as_number("residual_tolerance", tolerance)
        self.verify = as_flag("verify", verify)
        self._name = str(baseline)
        self._baseline = choose("baseline", baseline, methods or {}) if self.verify else None

    def settings(self) -> dict[str, Any]:
        own = {"residual_tolerance": "by kind" if self.tolerance is None else self.tolerance, "verify": self.verify}
        return own | (baseline_settings(self._name, self._baseline) if self.verify else {})

    def withheld(self, method: str, inferer: ScanInferer[Any], scan: Scan, network: nn.Module) -> dict[str, Any] | None:
        if not self.verify:
            return None
        inferer.forecast(scan, network, self._baseline, tally := Forecast())
        return tally.figures(method, self._name)
