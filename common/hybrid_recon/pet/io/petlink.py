"""The words of Siemens' 32-bit list mode (PETLINK).

| A word's top bits | Its other bits |
|---|---|
| 01, 00 | a prompt, a delayed: its place in (TOF bin, plane, view, column) of the header's sinogram |
| 100 | the time in ms |
| 101 | 10 for a bucket of detectors, and 19 for its singles rate |
| 1100 0100 | the low 20 are the bed's horizontal position in 10 µm, with its sign |
| 1110 0000 | bit 7 is an R wave |
| 1110 0001 | bit 15 is an R wave; so is a type (bits 12 to 14) of 2, and one of 1 a breath, if bits 0 to 9 are zero |
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.pet.calibration.dead_time import Singles

_STILL_MM = 2.0


@dataclass
class Tags:
    """What the words between the events have said so far. Each kept array is (2, word): its time in ms, and itself."""

    milliseconds: int = 0
    _kept: list[np.ndarray] = field(default_factory=lambda: [np.zeros((2, 0), np.int64)])
    _bed_mm: float | None = None

    def add(self, times: np.ndarray, words: np.ndarray) -> None:
        words = words.astype(np.int64)
        if len(bed := (((words[words >> 24 == 0xC4] & 0xFFFFF) ^ 0x80000) - 0x80000) / 100):
            self._bed_mm = bed[0] if self._bed_mm is None else self._bed_mm
            if (moved := abs(bed - self._bed_mm).max()) > _STILL_MM:
                raise InputError(
                    f"has a bed that moves by {moved:g} mm or more between its events, which is not modelled"
                )
        wanted = (words >> 29 == 0b101) | _is_beat(words) | _is_breath(words)
        self._kept.append(np.stack([times[wanted], words[wanted]]))

    def triggers(self) -> dict[str, np.ndarray]:
        """In seconds."""
        times, words = np.concatenate(self._kept, 1)
        return {"cardiac": times[_is_beat(words)] / 1000, "respiratory": times[_is_breath(words)] / 1000}

    def singles(self, header: Interfile) -> Singles | None:
        times, words = np.concatenate(self._kept, 1)
        buckets, rates = words >> 19 & 0x3FF, words & 0x7FFFF
        # Numbers beyond the detectors' buckets carry other counts.
        used = (
            (words >> 29 == 0b101)
            & (buckets < header.number("total number of singles blocks", default=0))
            & (rates > 0)
        )
        scale = header.number("singles scale factor", default=1)
        return Singles(times[used] / 1000, buckets[used], scale * rates[used]) if used.any() else None


def _is_beat(words: np.ndarray) -> np.ndarray:
    return (words & 0xFF000080 == 0xE0000080) | (words & 0xFF008000 == 0xE1008000) | (words & 0xFF0073FF == 0xE1002000)


def _is_breath(words: np.ndarray) -> np.ndarray:
    return words & 0xFF0073FF == 0xE1001000


def events_in(header: Interfile, spans_ms: np.ndarray | None, tags: Tags, at_once: int) -> Iterator[np.ndarray]:
    """Runs of the events, or of those within `spans_ms` (span, 2) of the first time tag. Fills in `tags`."""
    origin, now = None, 0
    with header.data_file().open("rb") as file:
        file.seek(header.whole("data offset in bytes", default=0, low=0))
        while len(words := np.fromfile(file, f"{header.byte_order(default='<')}u4", at_once)):
            places = np.flatnonzero(words >> 31)
            timing = words[places] >> 29 == 0b100
            clock, others = places[timing], places[~timing]
            times = (words[clock] & 0x1FFFFFFF).astype(np.int64)
            origin = int(times[0]) if origin is None and len(times) else origin
            # The run's first words go on from the last time of the run before.
            times = np.maximum.accumulate(np.append(now, times - (origin or 0)))
            now = int(times[-1])
            tags.milliseconds = 0 if origin is None else now + 1
            tags.add(times[np.searchsorted(clock, others)], words[others])
            if spans_ms is not None:
                inside = np.searchsorted(spans_ms.ravel(), times, "right") % 2 == 1
                words = words[np.repeat(inside, np.diff(clock, prepend=0, append=len(words)))]
            yield words[words >> 31 == 0]
            if spans_ms is not None and now >= spans_ms.max():
                return
