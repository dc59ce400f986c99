"""Which image each readout belongs to, and when and how each image was measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.layout import FRAME_COUNTERS, STEPS, flagged, group_numbers, occurrences
from hybrid_recon.mri.io.mrd.readouts import Readouts

SIEMENS_TICK_S = 0.0025  # ISMRMRD leaves the unit of its time stamps open, and most writers use this one.
_DAY_S = 86400  # Stamps count from midnight.
_FEWEST_READOUTS = 4  # in an image; a label that leaves fewer numbers readouts, not images
_WHOLE_REPEAT = 0.9  # the share of lines that must come again for the repeats to be another image


@dataclass(frozen=True)
class Frames:
    """The images along the fourth axis.

    Attributes:
        numbers: each row's frame; 0 for those that are not of the image.
        labels: each frame's value of the counters that vary, the slowest first.
    """

    numbers: np.ndarray
    labels: dict[str, np.ndarray]

    @classmethod
    def of(cls, readouts: Readouts, radial: bool = False, dynamic: bool = False) -> Frames:
        """Readouts of one line share a frame only if `average` tells them apart, or if few lines are repeated."""
        heads = readouts.heads[readouts.imaging]
        counters, volumetric = heads["idx"], readouts.encoding.matrix[2] > 1
        names = [*["slice"] * int(volumetric), *FRAME_COUNTERS]
        labels = {name: counters[name] for name in names}
        others = _other_labels(heads)
        if (diffusion := readouts.header.diffusion_counter) and diffusion not in labels:
            labels[diffusion] = others.pop(diffusion) if diffusion in others else _counter(counters, diffusion)
        labels |= _unknown_labels(readouts, heads, labels, others, radial)
        if not radial and not (dynamic and any(np.ptp(values) for values in labels.values())):
            labels |= _unlabelled_repeats(readouts, heads, labels)
        # Echoes stay together, but for a method whose prior joins each frame to the next in time.
        for fastest in ("repetition", "phase") if dynamic else ("contrast",):
            labels[fastest] = labels.pop(fastest)
        numbers = np.zeros(len(readouts.heads), int)
        numbers[readouts.imaging] = group_numbers(*labels.values())
        firsts = np.unique(numbers[readouts.imaging], return_index=True)[1]
        if volumetric and np.ptp(counters["slice"]):
            readouts.warn("The slabs of this 3D scan are stored along the fourth axis, at the first slab's position.")
        return cls(numbers, {name: values[firsts] for name, values in labels.items() if np.ptp(values)})

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    def times(self, readouts: Readouts) -> np.ndarray | None:
        """The middle of each frame, in seconds from that of the first; None if the stamps do not tell."""
        header, heads, frames = readouts.header, readouts.heads[readouts.imaging], self.numbers[readouts.imaging]
        if self.count > 1 and readouts.frame_seconds is not None:
            return readouts.frame_seconds * np.arange(self.count)
        if self.count < 2 or header.is_from("ge"):  # GE's converter stamps readouts with its own clock.
            return None
        tick = header.tick_seconds or SIEMENS_TICK_S
        clock = heads["acquisition_time_stamp"] * tick
        clock[clock < clock[0] - _DAY_S / 2] += _DAY_S
        # Cardiac phases are gathered over many beats, so their time is that since the trigger.
        since_trigger = [heads["physiology_time_stamp"][:, 0] * tick] * (list(self.labels) == ["phase"])
        for stamps in (*since_trigger, clock):
            times = np.bincount(frames, stamps - stamps[0]) / np.bincount(frames)
            if (np.diff(times) >= 0).all() and np.median(np.diff(times)) > 0:
                if (
                    header.tick_seconds is None
                    and "Manufacturer" in header.acquisition
                    and not header.is_from("siemens")
                ):
                    readouts.warn("The file does not give the unit of its time stamps, which was taken to be 2.5 ms.")
                return (times - times[0]).round(6)
        return None

    def series_times(self, readouts: Readouts) -> np.ndarray | None:
        """`times`, if the frames are repetitions or cardiac phases."""
        return self.times(readouts) if readouts.frame_seconds or self.labels.keys() & {"repetition", "phase"} else None

    def acquisition(self, readouts: Readouts, grid: ImageGrid) -> dict[str, Any]:
        """The header's facts for the output files. One that differs between frames is a list, with a value for each."""
        encoding, facts = readouts.encoding, {}
        for key, value in readouts.header.acquisition.items():
            if (value := self._by_frame(readouts, key, value) if isinstance(value, list) else value) is not None:
                facts[key] = value
        if "contrast" in self.labels:
            facts["EchoNumbers"] = (self.labels["contrast"].astype(int) + 1).tolist()
        for name in self.labels.keys() & FRAME_COUNTERS:
            facts[f"Frame{name.title()}"] = self.labels[name].tolist()
        facts["MRAcquisitionType"] = "3D" if encoding.matrix[2] > 1 else "2D"
        if encoding.matrix[2] == 1 and encoding.has_thickness:
            thickness, slices = float(encoding.image_fov_mm[2]), grid.shape[2]
            whole_stack = slices > 2 and thickness > (slices - 1) * grid.voxel_mm[2]
            facts["SliceThickness"] = thickness / slices if whole_stack else thickness
        return facts

    def _by_frame(self, readouts: Readouts, key: str, values: list[float]) -> float | list[float] | None:
        if not np.isfinite(values).all() or not any(values):
            return None
        own = {"EchoTime": "contrast", "DiffusionBValue": readouts.header.diffusion_counter}.get(key)
        fitting = (name for name in reversed(self.labels) if self.labels[name].max() + 1 == len(values))
        name = own if own in self.labels else next(fitting, None)
        if name is None or len(set(values)) == 1:
            return values[0]
        return [values[index] for index in self.labels[name]] if self.labels[name].max() < len(values) else None


def _counter(counters: np.ndarray, name: str) -> np.ndarray:
    return counters[name] if name in ("average", "segment") else np.zeros(len(counters), int)


def _other_labels(heads: np.ndarray) -> dict[str, np.ndarray]:
    """What the format leaves to each sequence."""
    labels = {f"user_{index}": values for index, values in enumerate(heads["idx"]["user"].T)}
    user_flags = heads["flags"] & layout.flag_bits(*layout.USER_FLAGS)
    return labels | {"user flags": user_flags, "measurement_uid": heads["measurement_uid"]}


def _lines(heads: np.ndarray, labels: dict[str, np.ndarray]) -> np.ndarray:
    """A number for each line of each image and average. Calibration lines may repeat the image's."""
    counters = heads["idx"]
    places = (counters[name] for name in ("slice", "average", *STEPS))
    only_calibration = flagged(heads, layout.CALIBRATION) & ~flagged(heads, layout.CALIBRATION_AND_IMAGING)
    return group_numbers(*places, only_calibration, *labels.values())


def _unknown_labels(
    readouts: Readouts, heads: np.ndarray, known: dict[str, np.ndarray], others: dict[str, np.ndarray], radial: bool
) -> dict[str, np.ndarray]:
    """Those that tell images apart. One that parts no two readouts of a line numbers the pieces of one image."""
    found: dict[str, np.ndarray] = {}
    for name, values in others.items():
        if not np.ptp(values):
            continue
        images = group_numbers(heads["idx"]["slice"], *(known | found).values())
        if (parts := group_numbers(images, values).max() + 1) == images.max() + 1:
            continue
        lines = _lines(heads, known | found)
        apart = radial or group_numbers(lines, values).max() > lines.max()
        if apart and len(heads) >= _FEWEST_READOUTS * parts:
            found[name] = values
            readouts.warn(
                f"The readouts differ in {name}, whose meaning is unknown; its images are on the fourth axis."
            )
        else:
            readouts.warn(f"The readouts differ in {name}, which was taken to number the parts of one image.")
    return found


def _unlabelled_repeats(readouts: Readouts, heads: np.ndarray, known: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    lines, segments = _lines(heads, known), heads["idx"]["segment"]
    repeated = np.bincount(lines) > 1
    if repeated.mean() >= _WHOLE_REPEAT:
        readouts.warn("All lines come again with the same `average`, so the repeats are kept apart on the fourth axis.")
        by_segment = (
            group_numbers(lines, segments).max() + 1 == len(heads) and np.ptp(segments) < np.bincount(lines).max()
        )
        return {"segment": segments} if by_segment else {"repeat": occurrences(lines)}
    # The central line is often read again and again, to follow motion.
    if len(np.unique(group_numbers(*(heads["idx"][name] for name in STEPS))[repeated[lines]])) > 1:
        readouts.warn(
            f"{int(repeated.sum())} lines were read more than once with the same counters, and were averaged."
        )
    return {}
