"""The settings of a bundle's fidelity check."""

from collections.abc import Mapping
from typing import Any

from hybrid_recon.core.method import settings_of
from hybrid_recon.settings import as_flag, as_number, choose


def baseline_settings(name: str, method: object) -> dict[str, Any]:
    """For reports."""
    return {"baseline": name, **{f"baseline_{key}": value for key, value in settings_of(method).items()}}


class FidelityCheck:
    """What a run's verdict is to tolerate, and whether it also rests on withheld measurements.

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
        self.name = str(baseline)
        self.baseline = choose("baseline", baseline, methods or {}) if self.verify else None

    def settings(self) -> dict[str, Any]:
        own = {"residual_tolerance": "by kind" if self.tolerance is None else self.tolerance, "verify": self.verify}
        return own | (baseline_settings(self.name, self.baseline) if self.verify else {})
