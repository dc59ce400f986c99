"""PETSIRD's events and efficiencies, summed into a sinogram."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.core.accounts import Account
from hybrid_recon.errors import InputError
from hybrid_recon.formats.interfile import scanner_to_patient
from hybrid_recon.pet.calibration.crystals import COUNTS_TO_TELL, expected_randoms
from hybrid_recon.pet.io.counts import PetCounts
from hybrid_recon.pet.io.petsird.layout import Layout
from hybrid_recon.pet.io.petsird.stream import Stream, patient_position, read_stream, read_tracer, symmetric

_EVENTS_AT_ONCE = 2**22


def read_counts(path: Path) -> PetCounts:
    stream = read_stream(path)
    scanner, layout, warnings = stream.header.scanner, stream.layout, list[str]()
    if not stream.spans or (spans := np.array(stream.spans, float) / 1000).max() <= spans.min():
        raise InputError("holds no block of events that lasts any time")
    first, binner, tracer = float(spans.min()), _Binner(layout), read_tracer(stream.header.exam)
    gains, alive = _efficiencies(stream, binner, warnings), _alive(stream, 0, math.inf)
    facts = {"scanner": scanner.model_name[:60]} | (
        {"efficiencies": "of the file"} if _has_efficiencies(scanner) else {}
    )

    def read_spans(wanted: np.ndarray) -> PetCounts:
        """A block of events belongs to the span that its middle is in."""
        edge = np.searchsorted(wanted.ravel(), spans.mean(1) - first, "right")
        chosen = np.flatnonzero(edge % 2)
        if (seconds := float(np.diff(spans[chosen]).sum())) <= 0:
            times = f"from {wanted.min():g} to {wanted.max():g} s"
            raise InputError(f"has no block of events for a frame or gate {times}; make those longer")
        counts, beyond = binner.histogram([stream.prompts[block] for block in chosen], layout.geometry.tof_bins)
        (delayeds,), _ = binner.histogram([stream.delayeds[block] for block in chosen], 1)
        found = sum(len(stream.prompts[block]) for block in chosen)
        prompts = Account("prompts", found + stream.others).without("involving other types of module", stream.others)
        prompts = prompts.without("beyond the sinogram's field of view", beyond, warns=beyond > 0.05 * found)
        blocks = Account("time blocks", len(chosen) + len(stream.copies))
        blocks = blocks.without("copies", (f"at {start} ms" for start in stream.copies))
        by_line, by_row = delayeds.sum(1, dtype=float), delayeds.sum((0, 2), dtype=float)
        randoms = expected_randoms(by_line, by_row, gains > 0, 2 * len(layout.ends[0]))
        # Each span runs from its first event to its last, and the scanner may have paused for some of that.
        covered = np.tile([math.inf, -math.inf], (len(wanted), 1))
        np.minimum.at(covered[:, 0], edge[chosen] // 2, spans[chosen, 0])
        np.maximum.at(covered[:, 1], edge[chosen] // 2, spans[chosen, 1])
        covered = covered[np.isfinite(covered[:, 0])]
        elapsed = float(np.diff(covered).sum())
        return PetCounts(
            counts,
            layout.geometry,
            gains[None] / np.float32(alive),
            randoms[None],
            duration_s=elapsed,
            facts=facts | {"delayeds": round(by_row.sum())},
            normalized=True,
            alive=_alive(stream, 1000 * covered.min(), 1000 * covered.max()) * seconds / elapsed,
            spans=covered - first,
            accounts=(prompts.closed(round(counts.sum(dtype=float))), blocks.closed(len(chosen))),
        )

    raw = read_spans(np.array([[0, math.inf]]))
    if raw.duration_s and (paused := raw.duration_s - float(np.diff(spans).sum())) > 0.02 * raw.duration_s:
        warnings.append(f"The time blocks leave out {paused:g} of the {raw.duration_s:g} s, which is taken as a pause.")
    if (factor := float(scanner.detection_efficiencies.calibration_factor)) not in (0, 1) and 0 < factor < 1e18:
        raw.sensitivity = factor
        warnings.append(
            "Unless `calibration` is given, the file's is used, as counts for each mm and positron in a mL."
        )
    raw.to_patient, raw.energy = _to_patient(stream, warnings), _energy(scanner, layout.kind)
    raw.tracer, raw.start_s, raw.warnings, raw.read_spans = tracer, first, warnings, read_spans
    raw.triggers = {kind: np.array(times) / 1000 - first for kind, times in stream.triggers.items()}
    return raw


class _Binner:
    """Where each pair of detection bins goes in the sinogram."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows = layout, layout.geometry.ring_pair_rows()
        real, crystals = layout.bins >= 0, layout.bins.shape[1]
        self.ring, self.crystal = np.zeros((2, real.sum()), int)
        self.ring[layout.bins[real]], self.crystal[layout.bins[real]], _ = np.nonzero(real)
        (first, second), views = layout.ends, len(layout.geometry.angles_deg)
        view, column = np.indices(first.shape)
        self._line = np.full((crystals, crystals), -1, np.int32)
        self._line[first, second] = view // (len(first) // views) * layout.geometry.columns + column

    def histogram(self, blocks: list[np.ndarray], bins: int) -> tuple[np.ndarray, int]:
        """(tof, view, row, column), with the geometry's TOF bins or with 1; and how many events lie beyond it."""
        views, rows, columns = self.layout.geometry.sinogram_shape[-3:]
        counts, events = np.zeros((bins, views, rows, columns), np.float32), np.concatenate(blocks)
        beyond = 0
        for part in np.array_split(events, len(events) // _EVENTS_AT_ONCE + 1):
            first, second, tof = part.T.astype(np.int64)
            if part[:, :2].max(initial=0) >= len(self.ring) or (
                bins > 1 and tof.max(initial=0) >= self.layout.tof_bins
            ):
                raise InputError("has events in detection bins or TOF bins that its scanner does not have")
            places, turned = self.places(first, second)
            # An event's TOF bins rise from its first detection to its second, and a line may run the other way.
            tof = np.where(turned, self.layout.tof_bins - 1 - tof, tof) * bins // self.layout.tof_bins * (bins > 1)
            np.add.at(counts.ravel(), (tof * counts[0].size + places)[places >= 0], np.float32(1))
            beyond += int((places < 0).sum())
        return counts, beyond

    def places(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of pairs of detection bins in a flat (view, row, column), or −1; and whether the line runs the other way."""
        _, rows, columns = self.layout.geometry.sinogram_shape[-3:]
        ahead, back = (lines[self.crystal[first], self.crystal[second]] for lines in (self._line, self._line.T))
        row = np.where(ahead < 0, *(each[self.ring[first], self.ring[second]] for each in (self.rows.T, self.rows)))
        view, column = np.divmod(line := np.maximum(ahead, back), columns)
        return np.where(line < 0, -1, (view.astype(np.int64) * rows + row) * columns + column), ahead < 0


def _has_efficiencies(scanner: Any) -> bool:
    given = scanner.detection_efficiencies
    return any(map(len, given.detection_bin_efficiencies or ())) or any(
        map(any, given.module_pair_efficiencies_vectors or ())
    )


def _efficiencies(stream: Stream, binner: _Binner, warnings: list[str]) -> np.ndarray:
    """(view, row, column): the sum over each bin's pairs of detection bins, with their mean live time."""
    layout, given = stream.layout, stream.header.scanner.detection_efficiencies
    kind, size, (views, rows, columns) = layout.kind, layout.in_module, layout.geometry.sinogram_shape[-3:]
    singles, modules = np.ones(len(binner.ring), np.float32), np.ones((len(binner.ring) // size,) * 2, np.float32)
    if given.detection_bin_efficiencies and len(given.detection_bin_efficiencies[kind]):
        singles *= np.array(given.detection_bin_efficiencies[kind], np.float32)
    if stream.alive:
        weights = np.array([max(stop - start, 1e-9) for start, stop, *_ in stream.alive])
        for product, part in ((singles, 2), (modules, 3)):
            product *= sum(
                weight * block[part] for weight, block in zip(weights / weights.sum(), stream.alive, strict=True)
            )
    singles *= _live(stream, binner, singles, warnings)
    groups, tables = np.zeros(modules.shape, int), None
    if given.module_pair_sgidlut and len(given.module_pair_sgidlut[kind][kind]):
        groups = symmetric(given.module_pair_sgidlut[kind][kind]).astype(int)
        modules *= groups >= 0
        if given.module_pair_efficiencies_vectors and (vector := given.module_pair_efficiencies_vectors[kind][kind]):
            tables = np.array([each.values for each in sorted(vector, key=lambda each: each.sgid)], np.float32)
    gains, by_module = np.zeros((views, rows, columns), np.float32), singles.reshape(-1, size)
    crystals = np.arange(0, len(singles), layout.energies).reshape(len(modules), -1)
    # The file's pairs have the higher detection bin first.
    for upper, lower in zip(*np.nonzero(np.tril(modules)), strict=True):
        pairs = np.outer(by_module[upper] * modules[upper, lower], by_module[lower])
        pairs *= 1 if tables is None else tables[groups[upper, lower]]
        pairs = (np.tril(pairs) if upper == lower else pairs).reshape(2 * (crystals.shape[1], layout.energies))
        places = binner.places(crystals[upper, :, None], crystals[lower])[0]
        np.add.at(gains.ravel(), places[places >= 0], pairs.sum((1, 3))[places >= 0])
    return np.nan_to_num(gains, copy=False, posinf=0).clip(0)


def _live(stream: Stream, binner: _Binner, singles: np.ndarray, warnings: list[str]) -> np.ndarray:
    """False for the detection bins of a crystal that counted nothing, in a ring whose others counted much."""
    ends = np.concatenate([events[:, :2].ravel() for events in stream.prompts + stream.delayeds])
    ends = ends[ends < len(singles)]
    fans = np.zeros(stream.layout.bins.shape[:2])
    np.add.at(fans, (binner.ring, binner.crystal), np.bincount(ends, minlength=len(singles)))
    dead = ((fans == 0) & (np.median(fans, 1, keepdims=True) > COUNTS_TO_TELL))[binner.ring, binner.crystal]
    if count := int((dead & (singles > 0)).sum()) // stream.layout.bins.shape[2]:
        warnings.append(f"{count} crystals counted nothing, and are modelled as dead.")
    return ~dead


def _alive(stream: Stream, start_ms: float, stop_ms: float) -> float:
    """The mean live share of a pair of detectors between two times."""
    overlaps = [max(min(stop, stop_ms) - max(start, start_ms), 0) for start, stop, *_ in stream.alive]
    shares = [float(singles.mean()) ** 2 * float(pairs.mean()) for *_, singles, pairs in stream.alive]
    if not 0 < (share := float(np.average(shares, weights=overlaps)) if sum(overlaps) else 1.0) < 2:
        raise InputError(f"has aliveTimeFractions of {share:g}, which is no share of the time")
    return share


def _to_patient(stream: Stream, warnings: list[str]) -> np.ndarray:
    """PETSIRD's z runs into the gantry, and STIR's out of it."""
    if (position := patient_position(stream.header.exam)) is None:
        warnings.append("The file gives no patient orientation, so it is taken to be HFS.")
    alignment, centred = np.eye(4), np.eye(4)
    if (given := stream.header.scanner.gantry_alignment) is not None and given.matrix.any():
        alignment[:3] = given.matrix
        if not (
            np.isfinite(alignment).all() and np.allclose(alignment[:3, :3] @ alignment[:3, :3].T, np.eye(3), atol=1e-3)
        ):
            raise InputError("has a gantryAlignment that is not rigid")
    centred[2, 3] = stream.layout.centre_z
    return scanner_to_patient(position or "hfs") @ np.diag([1, 1, -1, 1]) @ alignment @ centred


def _energy(scanner: Any, kind: int) -> dict[str, float]:
    edges, resolutions = scanner.event_energy_bin_edges[kind].edges, scanner.energy_resolution_at_511
    given = {"low_kev": edges[0], "high_kev": edges[-1]} if len(edges) > 1 else {}
    given |= {"resolution": resolutions[kind]} if len(resolutions) > kind else {}
    return {name: float(value) for name, value in given.items() if value > 0}
