"""What a correction tells the report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_recon.core.figures import Figure, Picture, Plot

_LARGEST_SIDE = 512


@dataclass(frozen=True)
class Correction:
    """One that was applied, or one that the data did not bear out.

    Attributes:
        name: its key in a description's `corrections`.
        count: of the frames, pixels or rays that it changed; 0 if it was not applied.
        note: a sentence that says so.
        warns: whether the note is also a warning, since data was lost or made up.
        evidence: sentences on what the data says for it or against it.
    """

    name: str
    count: int
    note: str
    panels: Sequence[Picture | Plot]
    warns: bool = False
    evidence: str = ""

    def figure(self) -> Figure:
        text = " ".join(filter(None, [self.note, self.evidence, f"The key is corrections.{self.name}."]))
        return Figure(f"{'Correction' if self.count else 'Not corrected'}: {self.name}", text, self.panels)


def sinogram_picture(name: str, sinogram: np.ndarray) -> Picture:
    """Of (view, column), with its own copy of the values."""
    shown = sinogram[tuple(slice(None, None, -(-size // _LARGEST_SIDE)) for size in sinogram.shape)].astype(np.float32)
    black, white = np.quantile(shown, [0.002, 0.998])
    return Picture(name, shown, (float(black), float(white)))


def marked_pictures(values: np.ndarray, marks: np.ndarray, what: str) -> list[Picture]:
    """The sinogram with the most `marks`, and those. Both arrays are (energy, view, row, column)."""
    counts = marks.sum((1, 3))
    energy, row = np.unravel_index(counts.argmax(), counts.shape)
    shown = marks[energy, :, row]
    for axis, size in enumerate(shown.shape):  # No mark is lost as the picture shrinks.
        shown = np.logical_or.reduceat(shown, np.arange(0, size, -(-size // _LARGEST_SIDE)), axis)
    before = sinogram_picture(f"The sinogram of row {row}, before", values[energy, :, row])
    return [before, Picture(f"White: {what}", shown.astype(np.float32), (0, 1))]
