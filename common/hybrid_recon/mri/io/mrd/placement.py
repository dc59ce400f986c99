"""Where Cartesian readouts lie in centred k-space."""

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.calibration.averages import Fate, align_average
from hybrid_recon.mri.io.mrd.readouts import Readouts, place, placed_samples
from hybrid_recon.operators.fourier import centre_slice


def line_indices(readouts: Readouts, chosen: np.ndarray, slice_order: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's z (its partition, or its place in `slice_order`) and ky. Rows that are not `chosen` get zeros."""
    heads, matrix = readouts.heads, readouts.encoding.padded_matrix()
    counters, spaces = heads["idx"], heads["encoding_space_ref"]
    depths, lines = np.zeros((2, len(heads)), int)
    for space in np.unique(spaces[chosen]):
        rows, encoding = chosen & (spaces == space), readouts.encodings[space]
        lines[rows] = place(counters["kspace_encode_step_1"][rows], encoding, matrix, 1)
        if matrix[2] > 1:
            depths[rows] = place(counters["kspace_encode_step_2"][rows], encoding, matrix, 2)
        else:
            depths[rows] = [slice_order.index(number) for number in counters["slice"][rows]]
    return depths, lines


def separate_calibration(readouts: Readouts, slice_order: list[int], width: int | None = None) -> Tensor | None:
    """K-space (z, coil, ky, kx) of the calibration scan of those slices, if there is one. `width` crops its view."""
    heads, matrix = readouts.heads, readouts.encoding.padded_matrix()
    chosen = readouts.calibrating & np.isin(heads["idx"]["slice"], slice_order)
    if not chosen.any():
        return None
    depths, lines = line_indices(readouts, chosen, slice_order)
    depth, coils = matrix[2] if matrix[2] > 1 else len(slice_order), int(heads["active_channels"][chosen][0])
    reference = Accumulator((1, depth, coils, matrix[1], width or matrix[0]), int(matrix[0]))
    for row, samples in readouts.take(chosen):
        # A repeated calibration may have moved or changed its contrast, so only the first counts.
        if not reference.counts[0, depths[row], lines[row]].any():
            reference.add(0, depths[row], lines[row], heads[row], samples)
        elif not readouts.imaging[row]:
            readouts.ledger.taken[row] = False
    return reference.mean()[0]


class Accumulator:
    """K-space (frame, z, coil, ky, kx) that averages the readouts that land on one line.

    Args:
        encoded: the length of a whole readout. If kx is shorter, each is cropped to the middle of its field of view.
    """

    def __init__(self, shape: tuple[int, ...], encoded: int) -> None:
        check_size(shape, 8)
        self._encoded = encoded
        self._sum = np.zeros(shape, np.complex64)
        self.counts = np.zeros(shape[:2] + shape[3:], np.uint16)

    def add(self, frame: int, depth: int, line: int, head: np.ndarray, samples: np.ndarray) -> None:
        if not samples.any():  # It would dilute the other averages of its line.
            return
        columns, samples = placed_samples(head, samples, self._encoded)
        if (width := self._sum.shape[-1]) < self._encoded:
            columns, samples = _cropped(columns, samples, self._encoded, width)
        self._sum[frame, depth, :, line][:, columns] += samples
        self.counts[frame, depth, line, columns] += 1

    def merge(self, average: "Accumulator", frame: int, start: int) -> Fate:
        """Adds another average of one slice or volume, from z = `start`, once it agrees with what is there."""
        place = frame, slice(start, start + len(counts := average.counts[0]))
        kspace, known = average.mean()[0].numpy(), self.counts[place] > 0
        reference = self._sum[place] / np.maximum(self.counts[place], 1)[:, None]
        axes = slice(None) if len(counts) > 1 else 0
        fate = align_average(
            kspace.swapaxes(0, 1)[:, axes], counts[axes] > 0, reference.swapaxes(0, 1)[:, axes], known[axes]
        )
        if fate is not Fate.LEFT_OUT:
            self._sum[place] += kspace * counts[:, None]
            self.counts[place] += counts
        return fate

    def mean(self) -> Tensor:
        if self.counts.max() > 1:
            self._sum /= np.maximum(self.counts, 1)[:, :, None]
        return torch.from_numpy(self._sum)


def _cropped(
    columns: slice | np.ndarray, samples: np.ndarray, encoded: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    line, measured = np.zeros((len(samples), encoded), np.complex64), np.zeros(encoded, bool)
    line[:, columns], measured[columns] = samples, True
    profile = fft.fftshift(fft.ifft(fft.ifftshift(line, -1), norm="ortho"), -1)[:, centre_slice(encoded, width)]
    kept = np.flatnonzero(measured[(np.arange(width) - width // 2) * encoded // width + encoded // 2])
    return kept, fft.fftshift(fft.fft(fft.ifftshift(profile, -1), norm="ortho"), -1)[:, kept]
