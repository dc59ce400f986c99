"""The roles that earlier configs wired together."""

from abc import abstractmethod
from copy import copy
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

from torch import Tensor, nn

from hybrid_recon.core.method import Progress
from hybrid_recon.core.scan import Reconstruction, Scan

_Problem = TypeVar("_Problem", contravariant=True)
_Tool = TypeVar("_Tool", contravariant=True)
_Scan = TypeVar("_Scan", bound=Scan, contravariant=True)


class Method(Protocol[_Problem]):
    """Solves one problem of a scan, such as a plane or a slice. Its config binds its settings, as keywords."""

    def __call__(self, problem: _Problem, network: Any, /) -> Tensor: ...


class MethodWith(Protocol[_Problem, _Tool]):
    """A `Method` that is also handed a tool by its inferer, such as the way to run a network in patches."""

    def __call__(self, problem: _Problem, network: Any, tool: _Tool, /) -> Tensor: ...


class Tally(Protocol):
    """Sums up how well two methods predict withheld measurements."""

    def add(self, withheld: Tensor, own: Tensor, baseline: Tensor) -> None: ...


@runtime_checkable
class ScanInferer(Protocol[_Scan]):
    """Cuts a scan into problems, hands each to its method, and joins the images.

    Attributes:
        kinds: of the scans that it takes.
    """

    kinds: tuple[str, ...]

    @abstractmethod
    def __call__(self, scan: _Scan, network: nn.Module, progress: Progress | None = None) -> Reconstruction: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""

    @abstractmethod
    def forecast(self, scan: _Scan, network: nn.Module, baseline: Any, tally: Tally) -> None:
        """Withholds the same measurements from its own method and from `baseline`, and adds their errors to `tally`."""

    def with_method(self, method: Any) -> Self:
        """The same inferer for another method. This serves any that keeps its own in `_method`."""
        vars(other := copy(self))["_method"] = method
        return other

    def adopt(self, scan: Scan) -> Scan:
        """The scan as one of `kinds`, if it can be made one."""
        return scan

    def other_inputs(self) -> list[Path]:
        """The files that it reads beside each scan."""
        return []
