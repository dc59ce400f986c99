"""Parts in time of a list of events: its window, its frames and its gates."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate, read_array
from hybrid_recon.pet.calibration.gating import by_amplitude, by_phase, within
from hybrid_recon.pet.gate import Gate
from hybrid_recon.pet.io.assembly import assemble_pet
from hybrid_recon.pet.io.background import in_each_bin, over_tof
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.keys import GatesSection, InterfileDescription
from hybrid_recon.pet.scan import PetScan

_KINDS = ("cardiac", "respiratory")
_LEAST_GATED = 0.95  # of the time


def with_times(
    scan: PetScan,
    raw: PetCounts,
    keys: InterfileDescription,
    folder: Path,
    efficiency: np.ndarray,
    background: np.ndarray | None,
) -> PetScan:
    """The scan, or its `window_s`, ready to be cut. `efficiency` and `background` are those that it was made of."""
    if raw.read_spans is None or raw.duration_s is None:
        for name in ("window_s", "gates"):
            if getattr(keys, name) is not None:
                raise InputError(f"has `{name}`, which needs list mode with times")
        return scan
    own_randoms = all(given is None for given in (keys.background, keys.additive, keys.randoms))
    events, (start, stop) = _Events(scan, raw, efficiency, background, own_randoms), (0.0, raw.duration_s)
    if keys.window_s is not None:
        start, stop = (time - scan.start_s for time in keys.window_s)
        if not -1e-3 <= start < stop - 1e-3 <= raw.duration_s:
            raise InputError(
                f"window_s must be a start and a later stop within the events, which run from {scan.start_s:g} to "
                f"{scan.start_s + raw.duration_s:g} s"
            )
    if keys.gates is not None:
        events.gates, events.cycle_s = _gate_spans(keys.gates, raw, folder, scan.start_s, start, stop)
        if (share := sum(np.diff(spans).sum() for spans in events.gates) / (stop - start)) < _LEAST_GATED:
            scan.warnings.append(f"{1 - share:.0%} of the time is in no gate: it has no signal, or irregular cycles.")
    return events.timed(scan, start, stop) if keys.window_s is None else events.between(start, stop)


@dataclass
class _Events:
    """Times are in seconds from the first event."""

    scan: PetScan
    raw: PetCounts
    efficiency: np.ndarray
    background: np.ndarray | None
    own_randoms: bool
    gates: list[np.ndarray] = field(default_factory=list)
    cycle_s: float | None = None

    def between(self, start: float, stop: float) -> PetScan:
        return self.timed(self.part(np.array([[start, stop]])), start, stop)

    def timed(self, scan: PetScan, start: float, stop: float) -> PetScan:
        """`scan`, which holds the events between those times, with the means to cut it further."""
        step = self.cycle_s and self.cycle_s / len(self.gates)
        gates = [
            Gate(partial(self.part, within(spans, start, stop)), (number * step, step) if step else None)
            for number, spans in enumerate(self.gates)
        ]
        return replace(
            scan,
            read_frame=lambda first, last: self.between(start + first, start + last),
            read_first=lambda seconds: self.between(start, start + seconds),
            gates=tuple(gates),
        )

    def part(self, spans: np.ndarray) -> PetScan:
        """It has its share of the decays, and of any background that was given for the whole scan."""
        scan, raw, tracer = self.scan, self.raw, self.scan.tracer
        assert raw.read_spans is not None
        if not len(spans) or not (seconds := float(np.diff((part := raw.read_spans(spans)).spans).sum())):
            raise InputError("has a frame or gate with no time in it; make them longer, or fewer")
        undecayed = tracer.undecayed_s(scan.start_s + part.spans)
        whole = tracer.undecayed_s([(scan.start_s, scan.start_s + (raw.duration_s or 0))])
        share = np.float32(undecayed * part.alive / (whole * raw.alive))
        given = None if self.background is None else self.background * share
        if given is not None and self.own_randoms:
            own = in_each_bin(part.background - raw.background * share, raw)
            given = over_tof(in_each_bin(given, raw) + own, raw)
        cut = assemble_pet(part, scan.geometry, scan.grid, self.efficiency * share, given)
        changes: dict[str, Any] = {name: getattr(cut, name) for name in ("counts", "efficiency", "background")}
        changes["accounts"] = _accounts_of_part(scan.accounts, cut.accounts)
        decay = {"decay_correction": round(seconds / max(undecayed, 1e-300), 6)} if tracer.half_life_s else {}
        start = scan.start_s + float(part.spans[0, 0])
        return replace(
            scan, start_s=start, duration_s=round(seconds, 6), facts=scan.facts | cut.facts | decay, **changes
        )


def _accounts_of_part(whole: tuple[Account, ...], part: tuple[Account, ...]) -> tuple[Account, ...]:
    """What the whole file's accounts used and the part's do not belongs to another time."""
    return tuple(
        every.without("outside the times that were asked for", (every.used or 0) - (own.used or 0), warns=False).closed(
            own.used or 0
        )
        for every, own in zip(whole, part, strict=True)
    )


def _gate_spans(
    section: GatesSection, raw: PetCounts, folder: Path, first_s: float, start: float, stop: float
) -> tuple[list[np.ndarray], float | None]:
    """And the length of a cycle, if they are its phases. Files count from time zero, `first_s` before the events."""
    if (section.signal is None) == (section.triggers is None):
        raise InputError("gates needs either `signal` or `triggers`")
    if section.signal is not None:
        table = _numbers(section.signal, folder)
        table = table.T if table.ndim == 2 and table.shape[1] > 2 else table
        if table.ndim != 2 or table.shape[1] != 2:
            raise InputError("gates.signal must have two columns: the time in seconds, and the signal")
        return by_amplitude(table[:, 0] - first_s, table[:, 1], section.count, start, stop), None
    if (kind := str(section.triggers).lower()) not in _KINDS:
        triggers = _numbers(str(section.triggers), folder).squeeze() - first_s
        if triggers.ndim > 1 or not np.isfinite(triggers).all():
            raise InputError("gates.triggers must have one column, of times in seconds")
    elif not len(triggers := raw.triggers.get(kind, np.zeros(0))):
        raise InputError(f"its events have no {kind} triggers; give gates.triggers a file of their times")
    phases, cycle = by_phase(triggers, section.count)
    if not all(map(len, gates := [within(spans, start, stop) for spans in phases])):
        raise InputError("has no whole cycle of gates.triggers during the events; their times must be in seconds")
    return gates, cycle


def _numbers(name: str, folder: Path) -> np.ndarray:
    return np.real(read_array(*locate(name, folder))).astype(float)
