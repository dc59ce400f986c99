"""Where an operator with kernels runs: on its argument's GPU if the kernel works there, and otherwise on the CPU."""

import logging
import os
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import SettingError
from hybrid_recon.operators.linear import LinearOperator, Map

CHOICE = "HYBRID_RECON_KERNELS"
TOLERANCE = 1e-3  # of the check on first use. Rounding gives under a tenth of it.
_log = logging.getLogger(__name__)


class Kernel(NamedTuple):
    """Work that has a kernel for the GPU.

    Attributes:
        work, library: their names in the report.
        variant: whatever else makes the GPU run other code. Each is checked once.
        check: takes a device, and gives pairs of results on a small case: the kernel's there, and the CPU's.
    """

    work: str
    library: str
    variant: Hashable
    check: Callable[[torch.device], list[tuple[Tensor, Tensor]]]


@dataclass
class Places:
    """Where each kind of work has run, and why any of it left the device."""

    ran: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


_places: ContextVar[Places] = ContextVar("places")
_faults: dict[tuple[str, Hashable, torch.device], str | None] = {}
_logged: set[str] = set()


@contextmanager
def recording() -> Iterator[Places]:
    token = _places.set(places := Places())
    try:
        yield places
    finally:
        _places.reset(token)


def record(work: str, place: str, warning: str | None = None) -> None:
    places = _places.get(None)
    if places is None:
        if warning is not None and warning not in _logged:
            _logged.add(warning)
            _log.warning(f"warning: {warning}")
        return
    if place not in places.ran.setdefault(work, []):
        places.ran[work].append(place)
    if warning is not None and warning not in places.warnings:
        places.warnings.append(warning)


def placed(kernel: Kernel, x: Tensor, on_device: Map, on_cpu: Map) -> Tensor:
    """One of the two maps of `x`, on the device of `x`. `on_cpu` is handed a tensor on the CPU."""
    if (choice := os.environ.get(CHOICE) or "auto") not in ("auto", "triton", "cpu"):
        raise SettingError(f"{CHOICE} must be auto, triton or cpu, not '{choice}'")
    forced, fault = choice == kernel.library.lower(), None
    if forced:
        _require_triton(x.device)
    if forced or (x.device.type != "cpu" and choice != "cpu" and not (fault := _fault_of(kernel, x.device))):
        try:
            with torch.autocast(x.device.type, enabled=False) if x.is_cuda or x.is_cpu else torch.no_grad():
                result = on_device(x.detach().resolve_conj().resolve_neg())
        except Exception as error:  # A compiler or a driver may raise anything.
            if forced:
                raise
            fault = _explained(error, kernel, x.device)
            if not isinstance(error, torch.OutOfMemoryError):
                _faults[kernel.work, kernel.variant, x.device] = fault
        else:
            record(kernel.work, f"{x.device} ({kernel.library})")
            return result
    record(kernel.work, "cpu", fault and f"The {kernel.work} ran on the CPU, since {fault}.")
    return on_cpu(x.cpu()).to(x.device)


def _require_triton(device: torch.device) -> None:
    try:
        from hybrid_recon.operators.gpu.launching import INTERPRETED
    except ImportError as error:
        raise SettingError(f"{CHOICE}=triton needs Triton; install it with: pip install triton") from error
    if device.type == "cpu" and not INTERPRETED:
        raise SettingError(f"{CHOICE}=triton needs a GPU as the device, or else TRITON_INTERPRET=1")


def _fault_of(kernel: Kernel, device: torch.device) -> str | None:
    """Why the kernel is not to be used there, if it is not."""
    if (key := (kernel.work, kernel.variant, device)) not in _faults:
        try:
            gaps = [(there.cpu() - here).norm() / here.norm().clamp_min(1e-30) for there, here in kernel.check(device)]
            gap = float(torch.stack(gaps).max())
            _faults[key] = None if gap <= TOLERANCE else f"its result on {device} was {gap:.2g} off the CPU's in a test"
        except torch.OutOfMemoryError as error:  # There may be room later.
            return _explained(error, kernel, device)
        except Exception as error:
            _faults[key] = _explained(error, kernel, device)
    return _faults[key]


def _explained(error: Exception, kernel: Kernel, device: torch.device) -> str:
    if isinstance(error, torch.OutOfMemoryError):
        return f"{device} ran out of memory"
    if isinstance(error, ModuleNotFoundError) and error.name == kernel.library.lower():
        return f"{kernel.library} is not installed"
    last_line = (str(error).strip().splitlines() or [""])[-1].strip()
    return f"{kernel.library} failed on {device} ({type(error).__name__}: {last_line[:200]})"


def few_views(count: int) -> np.ndarray:
    """Indices for a check, which in a turn or a half-turn have rays along x and along y."""
    return np.unique((np.array([0, 0.13, 0.3, 0.62]) * count).astype(int))


def random_like_a_scan(shape: tuple[int, ...]) -> Tensor:
    """The same each time, and without a draw from the caller's generator."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32) - 0.25


class Twin(Protocol):
    """An operator's kernels for a GPU. They take a batch, and their results need only reshaping."""

    def forward(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...


class KernelOperator(LinearOperator):
    """A real, float32 operator with kernels for the CPU, and a `Twin` in Triton that maps a whole batch at once."""

    _work: ClassVar[str]
    _takes_batches = True

    @abstractmethod
    def _gather(self, x: Tensor) -> Tensor:
        """A x, for one real float32 x on the CPU."""

    @abstractmethod
    def _scatter(self, y: Tensor) -> Tensor:
        """Its adjoint."""

    @abstractmethod
    def _twin(self, device: torch.device) -> Twin:
        """With its tables on that device."""

    @abstractmethod
    def _sample(self) -> "KernelOperator":
        """The same operator for `few_views`."""

    @abstractmethod
    def _variant(self) -> Hashable:
        """See `Kernel`."""

    def _forward(self, x: Tensor) -> Tensor:
        return self._place(x, adjoint=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._place(y, adjoint=True)

    @cached_property
    def _twins(self) -> dict[torch.device, Twin]:
        return {}

    def _place(self, x: Tensor, adjoint: bool) -> Tensor:
        given, made = (self.range_shape, self.domain_shape) if adjoint else (self.domain_shape, self.range_shape)
        parts = torch.stack([x.real, x.imag]) if x.is_complex() else x
        kernel = Kernel(self._work, "Triton", self._variant(), lambda device: self._sample()._both_ways(device))
        maps = (partial(each, adjoint=adjoint) for each in (self._on_device, self._on_cpu))
        y = placed(kernel, parts.float().reshape(-1, *given), *maps).reshape(*parts.shape[: -len(given)], *made)
        return (torch.complex(*y) if x.is_complex() else y).to(torch.promote_types(x.dtype, torch.float32))

    def _on_cpu(self, batch: Tensor, adjoint: bool) -> Tensor:
        results = [(self._scatter if adjoint else self._gather)(entry) for entry in batch]
        return torch.stack(results) if len(results) > 1 else results[0]

    def _on_device(self, batch: Tensor, adjoint: bool) -> Tensor:
        if batch.device not in self._twins:
            self._twins[batch.device] = self._twin(batch.device)
        twin = self._twins[batch.device]
        return twin.adjoint(batch) if adjoint else twin.forward(batch)

    def _both_ways(self, device: torch.device) -> list[tuple[Tensor, Tensor]]:
        x, y = (random_like_a_scan((1, *shape)) for shape in (self.domain_shape, self.range_shape))
        return [
            (self._on_device(each.to(device), adjoint).flatten(), self._on_cpu(each, adjoint).flatten())
            for each, adjoint in ((x, False), (y, True))
        ]
