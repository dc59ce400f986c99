"""The loop of every bundle: split, solve, assess, join. It alone knows threads, processes, devices and progress."""

import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from copy import copy, deepcopy
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from monai.inferers import Inferer
from torch import Tensor

from hybrid_recon.core.method import Method, Notes, Progress, is_marked, joint, listening, note, settings_of, stateless
from hybrid_recon.core.problem import Problem
from hybrid_recon.core.residual import Fit, Residual
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.core.splitter import Group, Outcome, Parts, Splitter, Whole
from hybrid_recon.core.threads import side_by_side
from hybrid_recon.engine.batching import Batching
from hybrid_recon.engine.runtime import pick_device
from hybrid_recon.engine.sharing import in_turns, is_shared
from hybrid_recon.errors import SettingError, WrongBundleError
from hybrid_recon.evaluation.fidelity import WITHHELD_SHARE, Forecast
from hybrid_recon.operators._placement import recording
from hybrid_recon.settings import as_list

_Result = TypeVar("_Result")
_BATCHING_DEVICES = ("cuda",)


class ScanInferer(Inferer):
    """Applies `method(problem, network) -> image` to each part of a scan.

    Args:
        splitters: one for each kind of scan that it takes. A scan that has its own `problem()` needs none.
        method: None gives the direct image.
        device: of the problems, and so of the network.
    """

    def __init__(
        self, splitters: Splitter | Sequence[Splitter], method: Method | None = None, device: torch.device | str = "cpu"
    ) -> None:
        self.splitters = {each.kind: each for each in as_list(splitters)}
        self.method, self.device = self._adapted(method), pick_device(device)

    def with_method(self, method: Method | None) -> Self:
        (other := copy(self)).method = self._adapted(method)
        return other

    def to(self, device: torch.device | str) -> Self:
        (other := copy(self)).device = torch.device(device)
        return other

    def settings(self) -> dict[str, Any]:
        """The options in force, for reports."""
        return settings_of(self.method) | {k: v for each in self.splitters.values() for k, v in each.settings().items()}

    def other_inputs(self) -> list[Path]:
        """The files that it reads beside each scan."""
        return [path for splitter in self.splitters.values() for path in splitter.other_inputs()]

    def adopt(self, scan: Scan) -> Scan:
        """As a kind that it takes, if it can be made one."""
        for splitter in self.splitters.values():
            scan = splitter.adopt(scan)
        return scan

    def solve(self, problem: Problem, network: Any) -> Tensor:
        """The method's image, of a problem that is on the `device`."""
        return _checked(problem, problem.start if self.method is None else self.method(problem, network))

    def _solve_all(self, problems: list[Problem], network: Any) -> list[Tensor]:
        if self.method is not None and len(problems) > 1 and self._is_joint(network):
            return [_checked(*pair) for pair in zip(problems, self.method(problems, network), strict=True)]
        return [self.solve(problem, network) for problem in problems]

    def _is_joint(self, network: Any) -> bool:
        return is_marked(self.method, joint) and getattr(network, "takes_groups", bool)()

    def _groups(self, splitter: Splitter[Any, Any], scan: Scan, network: Any) -> Parts[Group[Any]]:
        if self._is_joint(network) and (groups := splitter.groups(scan)):
            return groups
        parts = splitter.split(scan)
        return Parts(map(Group.of_one, parts.items), parts.total, parts.voxels)

    @torch.no_grad()
    def __call__(self, scan: Scan, network: Any, progress: Progress | None = None) -> Reconstruction:  # type: ignore[override]
        splitter, fits, said = self._splitter_of(scan), list[Fit](), list[Notes]()
        batching = Batching(network) if self._batches(network) else None
        spare = cache(lambda: network and deepcopy(network).cpu())

        def on(device: Any, group: Group[Any], number: int, network: Any, turn: Any) -> list[Outcome]:
            draws = torch.Generator().manual_seed(number)  # So a scan gets the same marks on any number of cores.
            posed = {} if self.method is None else _posed(splitter, group, device)
            with turn:
                images = dict(zip(posed, self._solve_all(list(posed.values()), network), strict=True))
            return [
                splitter.assess(group.parts[at], posed[at], images[at], draws)
                if at in posed
                else splitter.direct(group.parts[at], draws)
                for at in group.own
            ]

        def outcomes_of(group: Group[Any], number: int) -> list[Outcome]:
            try:
                if batching:
                    return on(self.device, group, number, batching.network, batching.solving())
                return on(self.device, group, number, network, nullcontext())
            except torch.OutOfMemoryError:
                if self.device.type == "cpu":
                    raise
            note(f"Some of the scan was solved on the CPU, since {self.device} ran out of memory.")
            return on("cpu", group, number, spare(), nullcontext())

        def solved(groups: Parts[Group[Any]]) -> Iterator[tuple[Any, Outcome]]:
            for group, own, notes in self._each(outcomes_of, groups, [self.method], progress, batching is not None):
                fits.extend(fit for outcome in own for fit in outcome.fits)
                said.append(notes)
                yield from zip(group.parts[group.own.start : group.own.stop], own, strict=True)
                del group, own  # The next may need their memory.

        with listening() as own:
            scan = splitter.prepare(scan)
            with closing(solved(self._groups(splitter, scan, network))) as outcomes:  # type: ignore[type-var]
                result = splitter.join(scan, outcomes)
        noted: dict[str, Any] = {}
        for name, value in (each for notes in (*said, own) for each in notes.diagnostics.items()):
            noted[name] = max(noted.get(name, value), value) if isinstance(value, int | float) else value
        places = sorted({each for notes in said for each in notes.places})
        if self.device.type != "cpu" or any(not each.endswith(": cpu") for each in places):
            noted["ran_on"] = "; ".join([f"the method: {self.device}", *places])
        result.fits = fits
        result.diagnostics = sum((fit.residual for fit in fits), Residual()).figures() | noted | result.diagnostics
        result.diagnostics |= {"doubts": " ".join(scan.doubts)} if scan.doubts else {}
        warnings = *scan.warnings, *(each for notes in (*said, own) for each in notes.warnings), *result.warnings
        result.warnings = list(dict.fromkeys(warnings))
        result.acquisition = result.acquisition or dict(scan.acquisition)
        result.frame_times = scan.frame_times if result.frame_times is None else result.frame_times
        return result

    @torch.no_grad()
    def forecast(self, scan: Scan, network: Any, baseline: Method | None) -> Forecast:
        """How well its method and `baseline` predict a share of each part's data, which is kept from both."""
        splitter, rivals = self._splitter_of(scan), (self, self.with_method(baseline))

        def forecast_of(group: Group[Any], _: int) -> Forecast:
            posed = _posed(splitter, group, self.device).items()
            shares = {at: pair for at, problem in posed if (pair := problem.withhold(WITHHELD_SHARE))}
            del posed
            images = [rival._solve_all([rest for rest, _ in shares.values()], network) for rival in rivals]
            own = (shares[at][1].errors(*found) for at, *found in zip(shares, *images, strict=True) if at in group.own)
            return sum((Forecast.of(*piece) for pieces in own for piece in pieces), Forecast())

        groups, methods = self._groups(splitter, splitter.prepare(scan), network), [rival.method for rival in rivals]
        return sum((each for _, each, _ in self._each(forecast_of, groups, methods, None)), Forecast())

    def _each(
        self,
        work: Callable[[Any, int], _Result],
        parts: Parts[Any],
        methods: list[Any],
        progress: Progress | None,
        batched: bool = False,
    ) -> Iterator[tuple[Any, _Result, Notes]]:
        """In order, however the work is shared out. `progress` is told only in the caller's thread."""
        caller, steps, items = threading.current_thread(), 1, enumerate(parts.items)

        def run(item: tuple[int, Any]) -> tuple[_Result, Notes]:
            def report(done: int, total: int) -> None:
                nonlocal steps
                if progress is not None and threading.current_thread() is caller:
                    progress(item[0] * (steps := total) + done, parts.total * total)

            with listening(report) as notes, recording() as places:
                result = work(item[1], item[0])
            notes.warnings += places.warnings
            notes.places += [f"{name}: {place}" for name, own in places.ran.items() for place in own]
            return result, notes

        safe = batched or (self.device.type == "cpu" and all(is_marked(method, stateless) for method in methods))
        local = side_by_side(lambda item: (item, run(item)), items, parts.total if safe else 1, parts.voxels, batched)
        with closing(local):
            for (number, part), (result, notes) in in_turns(run, items) if is_shared() else local:
                if progress is not None:
                    progress((number + 1) * steps, parts.total * steps)
                yield part, result, notes
                del part, result

    def _batches(self, network: Any) -> bool:
        suits = getattr(network, "takes_batches", False) and is_marked(self.method, stateless)
        return suits and self.device.type in _BATCHING_DEVICES

    def _splitter_of(self, scan: Scan) -> Splitter[Any, Any]:
        if scan.kind not in self.splitters and type(scan).problem is Scan.problem:
            raise WrongBundleError(scan.kind, self.splitters)
        return self.splitters.get(scan.kind) or Whole()

    def _adapted(self, method: Any) -> Method | None:
        """A method that was written for an earlier release may take a third argument."""
        arguments = [] if method is None else inspect.signature(method).parameters.values()
        if sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments) == 3:
            return import_module("hybrid_recon.compat.methods").with_its_tool(method)
        return method


def _posed(splitter: Splitter[Any, Any], group: Group[Any], device: torch.device | str) -> dict[int, Problem]:
    """The problems of the parts that have data, by their places in the group."""
    return {at: splitter.pose(part).to(device) for at, part in enumerate(group.parts) if splitter.has_data(part)}


def _checked(problem: Problem, x: Any) -> Tensor:
    if (found := getattr(x, "shape", None)) != (shape := problem.operator.domain_shape):
        raise SettingError(f"the method must return a tensor of shape {shape}, not {found or type(x).__name__}")
    return x
