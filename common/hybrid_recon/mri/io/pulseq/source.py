"""A measurement whose counters, matrix and times come from its Pulseq sequence, not from the scanner's protocol."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.header import PLACEHOLDER, Encoding
from hybrid_recon.mri.io.mrd.layout import DIRECTIONS, STEPS, flag_bits, flagged, group_numbers
from hybrid_recon.mri.io.mrd.sources import Field, Source
from hybrid_recon.mri.io.pulseq.lattice import SAME_K, Axis, ReadoutPlan, number_lines, plan_readouts
from hybrid_recon.mri.io.pulseq.playout import Playout
from hybrid_recon.mri.io.pulseq.shots import find_navigators, number_echoes

_STRAY = 0.25  # how many samples a readout may move across its axis
_PROTOCOL_ONLY = ("RepetitionTime", "EchoTime", "InversionTime", "FlipAngle", "ScanningSequence")
_POLARITY = (1, -1, 1)  # of x, y and z against Siemens' directions: its first line has the sequence's largest ky
_MIRRORED = (
    "The readouts were placed by {}. The file does not say how the interpreter turned its x, y and z into the "
    "scanner's directions, so check left and right, and the order of the slices."
)


class SequencedSource:
    """Parallel readouts are numbered and put on their grid. Others get their trajectory, in cycles per metre."""

    def __init__(self, source: Source, playout: Playout, name: str) -> None:
        self._source, self._playout, self.heads = source, playout, source.heads.copy()
        self._plans: dict[int, ReadoutPlan] = {}
        rows, played, runs = _matched(self.heads, playout, name)
        self._played = dict(zip(rows.tolist(), played.tolist(), strict=True))
        # (readout, its first, middle and last sample, axis)
        points = playout.at(played[:, None], (playout.counts[played, None] - 1) * [0, 0.5, 1])
        early, moving = playout.shots[played] < 0, np.ptp(points, axis=1).max(1) > SAME_K
        self.heads["flags"][rows[early]] |= flag_bits(layout.NOISE)
        self.heads["flags"][rows[~early & ~moving]] |= flag_bits(layout.NAVIGATOR)
        if not (wanted := moving & ~early).any():
            raise InputError(f"its sequence {name} reads out under no gradient, so it is no imaging scan")
        rows, played, runs, points = rows[wanted], played[wanted], runs[wanted], points[wanted]
        self.heads["sample_time_us"][rows] = 1e6 * playout.dwells[played]
        self.heads["idx"]["user"][rows, 5:7] = 0  # Siemens' central line and partition, which are the protocol's

        order, parallel = _axes(points, playout.counts[played])
        self._order = order
        for direction, axis in zip(DIRECTIONS, order, strict=True):
            self.heads[direction] = _POLARITY[axis] * source.heads[DIRECTIONS[axis]]
        points, fov = points[..., order], playout.fov[order]
        self._place_slices(rows, playout.slice_offsets[playout.shots[played], order[2]])
        shots = playout.shots[played] + runs * len(playout.excitations)
        place = self._place_lines if parallel else self._trace
        axes, centres = place(rows, points, shots, fov)

        stated = source.header.encodings[0]
        encoding = _encoding(stated, axes, centres, playout.thickness or fov[2], "cartesian" if parallel else "other")
        facts = {key: value for key, value in source.header.acquisition.items() if key not in _PROTOCOL_ONLY}
        warnings = (_MIRRORED.format(name), *(each for each in source.header.warnings if each != PLACEHOLDER))
        self.header = replace(
            source.header,
            encodings=[encoding] * len(source.header.encodings),
            acquisition=facts | self._times(rows, played, points),
            warnings=warnings,
            from_sequence=True,
        )

    def rows(self, field: Field, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        if field == "traj":
            for row in np.flatnonzero(wanted).tolist():
                yield row, self._path(row).astype(np.float32).ravel()
            return
        for row, values in self._source.rows(field, wanted):
            if row in self._plans and (regridding := self._plans[row].regridding) is not None:
                way = -1 if flagged(self.heads[row], layout.REVERSE) else 1
                samples = values.view(np.complex64).reshape(-1, len(regridding))[:, ::way] @ regridding
                values = np.ascontiguousarray(samples[:, ::way]).view(np.float32).ravel()
            yield row, values

    def _path(self, row: int) -> np.ndarray:
        return self._playout.path(self._played[row])[:, self._order]

    def _place_slices(self, rows: np.ndarray, offsets: np.ndarray) -> None:
        self.heads["position"][rows] += 1000 * offsets[:, None] * self.heads["slice_dir"][rows]
        if (slices := group_numbers(offsets.round(5))).any():
            self.heads["idx"]["slice"][rows] = slices

    def _place_lines(
        self, rows: np.ndarray, points: np.ndarray, shots: np.ndarray, fov: np.ndarray
    ) -> tuple[list[Axis], list[int]]:
        heads, counters = self.heads, self.heads["idx"]
        encoded = [axis for axis in (1, 2) if np.ptp(points[:, 1, axis]) > SAME_K]
        if 1 not in encoded:
            raise InputError("its sequence has no phase encoding, so it gives a profile and no image")
        axes, centres, central = (
            [self._place_samples(rows, points[..., 0], fov[0])],
            list[int](),
            np.ones(len(rows), bool),
        )
        counters[STEPS[1]][rows] = 0
        for axis in encoded:
            numbers, centre, found = number_lines(points[:, 1, axis], fov[axis])
            counters[STEPS[axis - 1]][rows] = numbers
            central &= np.abs(points[:, 1, axis]) < 0.6 * found.step
            axes, centres = [*axes, found], [*centres, centre]
        lines = group_numbers(*(counters[name][rows] for name in STEPS))
        # The interpreter passes the sequence's own labels on as flags and counters.
        navigators = flagged(heads[rows], layout.PHASE_CORRECTION, layout.NAVIGATOR)
        if not navigators.any():
            navigators = find_navigators(shots, lines, central)
            heads["flags"][rows[navigators]] |= flag_bits(layout.PHASE_CORRECTION)
        self._number_echoes(rows[~navigators], shots[~navigators], lines[~navigators])
        return axes, centres

    def _place_samples(self, rows: np.ndarray, along: np.ndarray, fov: float) -> Axis:
        """`along` is the k of each row's first, middle and last sample."""
        heads, reverse = self.heads, along[:, 2] < along[:, 0]
        kinds = group_numbers(np.rint(along / SAME_K), heads["number_of_samples"][rows])
        firsts = np.unique(kinds, return_index=True)[1]
        # The commonest kind sets the grid.
        ranked = np.argsort(-np.bincount(kinds), kind="stable")
        paths = [self._path(rows[first])[:: -1 if reverse[first] else 1, 0] for first in firsts[ranked]]
        if any((np.diff(path) <= 0).any() for path in paths):
            raise InputError(
                "its sequence has readouts that stop or turn back along their line, which is not supported"
            )
        plans, step = plan_readouts(paths, fov)
        heads["flags"][rows] = heads["flags"][rows] & ~flag_bits(layout.REVERSE) | flag_bits(layout.REVERSE) * reverse
        heads["trajectory_dimensions"][rows] = heads["discard_pre"][rows] = heads["discard_post"][rows] = 0
        for kind, plan in zip(ranked, plans, strict=True):
            own = rows[kinds == kind]
            heads["number_of_samples"][own] = plan.count
            heads["center_sample"][own] = np.where(reverse[kinds == kind], plan.count - 1 - plan.centre, plan.centre)
            self._plans |= dict.fromkeys(own.tolist(), plan)
        before, after = max(plan.centre for plan in plans), max(plan.count - 1 - plan.centre for plan in plans)
        return Axis.around(before, after, step, fov)

    def _trace(
        self, rows: np.ndarray, points: np.ndarray, shots: np.ndarray, fov: np.ndarray
    ) -> tuple[list[Axis], list[int]]:
        """Whether the paths are spokes is judged as for a stored trajectory."""
        self.heads["trajectory_dimensions"][rows] = 3
        path = self._path(rows[0])[:, :2]
        step = max(np.linalg.norm(np.diff(path, axis=0), axis=1).max(), SAME_K)
        axes, centres = [Axis(len(path), step, min(fov[0] or np.inf, 1 / step))] * 2, [0]
        if not _are_spokes(path, points[..., :2], step):
            if not fov[0]:
                raise InputError(
                    "its sequence has readouts that are neither lines nor spokes, and no definition of FOV"
                )
            side = 2 * round(np.linalg.norm(points[..., :2], axis=2).max() * fov[0])
            axes = [Axis(side, 1 / fov[0], fov[0])] * 2
        if np.ptp(points[:, 1, 2]) > SAME_K >= np.ptp(points[..., 2], axis=1).max():
            self.heads["idx"][STEPS[1]][rows], centre, axis = number_lines(points[:, 1, 2], fov[2])
            axes, centres = [*axes, axis], [*centres, centre]
        # An echo may run back along the same spoke.
        turned = (points[:, 2, :2] - points[:, 0, :2]) @ [1, 1j]
        spokes = np.rint(np.angle(turned**2) * 1000) % round(2000 * np.pi)
        self._number_echoes(rows, shots, group_numbers(spokes, self.heads["idx"][STEPS[1]][rows]))
        return axes, centres

    def _number_echoes(self, rows: np.ndarray, shots: np.ndarray, lines: np.ndarray) -> None:
        if len(rows) and (echoes := number_echoes(shots, lines)).any():
            self.heads["idx"]["contrast"][rows] = echoes

    def _times(self, rows: np.ndarray, played: np.ndarray, points: np.ndarray) -> dict[str, Any]:
        """Under DICOM's keywords, in ms. An echo's time is that of the sample nearest the centre of k-space."""
        playout, counters = self._playout, self.heads["idx"][rows]
        imaging = ~flagged(self.heads[rows], layout.PHASE_CORRECTION, layout.NAVIGATOR)
        distances, echo_times = np.linalg.norm(points[:, 1], axis=1), []
        for echo in np.unique(counters["contrast"][imaging]):
            own = np.flatnonzero(imaging & (counters["contrast"] == echo))
            nearest = played[own[distances[own].argmin()]]
            radii = np.linalg.norm(playout.path(nearest), axis=1)
            time = (
                playout.starts[nearest] + playout.dwells[nearest] * np.flatnonzero(radii < radii.min() + SAME_K).mean()
            )
            echo_times.append(round(1000 * float(time - playout.excitations[playout.shots[nearest]]), 3))
        repeats = np.diff(
            playout.excitations[np.unique(playout.shots[played[counters["slice"] == counters["slice"][0]]])]
        )
        return {"EchoTime": echo_times} | (
            {"RepetitionTime": round(1000 * float(np.median(repeats)), 3)} if len(repeats) else {}
        )


def _are_spokes(path: np.ndarray, points: np.ndarray, step: float) -> bool:
    """By one whole `path` (sample, axis), and three `points` of every readout."""
    across = (
        (ends := points[:, 2] - points[:, 0])[:, ::-1] * [1, -1] / np.linalg.norm(ends, axis=1)[:, None].clip(SAME_K)
    )
    return bool(max(abs(path @ across[0]).max(), abs(np.einsum("rpa,ra->rp", points, across)).max()) < 2 * step)


def _matched(heads: np.ndarray, playout: Playout, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that the sequence played, which of its readouts each is, and in which run of the whole sequence."""
    rows = np.flatnonzero(~flagged(heads, layout.NOISE))
    # An interpreter that knows labels has flagged the noise, and an older one has not.
    for readouts in (np.flatnonzero(~playout.is_noise), np.arange(len(playout.counts))):
        if len(rows) and len(readouts) and not len(rows) % len(readouts):
            runs, turns = np.divmod(np.arange(len(rows)), len(readouts))
            if (heads["number_of_samples"][rows] == playout.counts[readouts[turns]]).all():
                return rows, readouts[turns], runs
    raise InputError(
        f"has {len(rows)} readouts of up to {heads['number_of_samples'].max()} samples, and {name} plays "
        f"{len(playout.counts)} of up to {playout.counts.max()}; it is another sequence, or the scan was stopped early"
    )


def _axes(points: np.ndarray, counts: np.ndarray) -> tuple[list[int], bool]:
    """Which of the sequence's axes are read, phase and slice; and whether all readouts run along the first."""
    spans = np.ptp(points, axis=1)
    read = int(spans.sum(0).argmax())
    others = [axis for axis in (1, 0, 2) if axis != read]
    if (spans[:, others].max(1) > _STRAY * spans[:, read] / counts).any():
        return sorted(range(3), key=lambda axis: spans[:, axis].max() <= SAME_K), False
    return [read, *sorted(others, key=lambda axis: np.ptp(points[:, 1, axis]) <= SAME_K)], True


def _encoding(stated: Encoding, axes: list[Axis], centres: list[int], thickness: float, trajectory: str) -> Encoding:
    """A slice of no known `thickness`, in metres, keeps the protocol's."""
    thickness = thickness or stated.image_fov_mm[2] / 1000
    sizes, steps, fov = np.array(
        [(each.size, each.step, each.fov) for each in [*axes, Axis(1, 1 / thickness, thickness)]][:3]
    ).T
    return replace(
        stated,
        matrix=sizes.astype(int),
        fov_mm=1000 / steps,
        image_matrix=np.rint(sizes * steps * fov).clip(1).astype(int),
        image_fov_mm=1000 * fov,
        centres=(centres[0], centres[1] if len(centres) > 1 else None),
        lines=None,
        trajectory=trajectory,
        gradient=None,
        centre_sample=None,
    )
