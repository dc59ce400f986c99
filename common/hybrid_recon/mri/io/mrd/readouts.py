"""The readouts of an ISMRMRD file, sorted by what they are for."""

from collections.abc import Iterator

import h5py
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.io.mrd.header import Encoding, parse_encodings

_CHUNK = 256
FRAME_COUNTERS = ("repetition", "phase", "set", "contrast")

# Flag numbers from ismrmrd.h. Its Python package is not imported, because it resets the process's warning filters.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, REVERSE, NAVIGATOR = 19, 20, 21, 22, 23
# Navigator, phase correction, feedback (two kinds), dummy, surface-coil correction, phase stabilisation (two kinds).
_NOT_IMAGING = (_NOISE, NAVIGATOR, 24, 26, 28, 27, 29, 30, 31)


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return (heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags))) != 0


def _commonest(values: np.ndarray) -> int:
    return int(np.bincount(values).argmax())


class Readouts:
    """The table of a dataset. Samples are read only when asked for.

    Attributes:
        heads: each row's header.
        imaging, calibrating, noise: which rows are of the image, of a separate calibration, and of noise.
        encoding: the image's.
    """

    def __init__(self, group: h5py.Group) -> None:
        self.encodings = parse_encodings(np.ravel(group["xml"][()])[0])
        if "data" not in group or not len(table := group["data"]):
            raise InputError("has an ISMRMRD header but no readouts")
        check_size(table.shape, table.dtype.itemsize)
        self._table = table
        # Whole rows, because h5py leaks the samples of rows that it reads only the heads of.
        self.heads = np.concatenate([table[at : at + _CHUNK]["head"].copy() for at in range(0, len(table), _CHUNK)])
        self.imaging, self.calibrating, self.noise, self.warnings = _sort_readouts(self.heads, self.encodings)
        self.encoding = self.encodings[self.heads["encoding_space_ref"][self.imaging][0]]

    def samples(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each wanted row's number and samples (coil, sample), less those marked for discarding."""
        for row, values, count, kept in self._rows("data", wanted):
            coils = int(self.heads[row]["active_channels"])
            if values.size != 2 * coils * count or kept.stop <= kept.start:
                raise InputError(f"readout {row} does not hold the {coils} x {count} samples that it declares")
            yield row, values.view(np.complex64).reshape(coils, count)[:, kept]

    def trajectories(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The same for their places in k-space, (sample, dimension)."""
        for row, values, count, kept in self._rows("traj", wanted):
            if values.size != count * int(self.heads[row]["trajectory_dimensions"]) or kept.stop <= kept.start:
                raise InputError(f"readout {row} does not hold the trajectory that it declares")
            yield row, values.reshape(count, -1)[kept]

    def noise_samples(self) -> Tensor | None:
        """(coil, sample)."""
        parts = [samples for _, samples in self.samples(self.noise)]
        return torch.from_numpy(np.concatenate(parts, axis=1)) if parts else None

    def _rows(self, field: str, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray, int, slice]]:
        for start in range(0, len(self.heads), _CHUNK):
            if wanted[start : start + _CHUNK].any():
                for row, values in enumerate(self._table[start : start + _CHUNK][field], start):
                    if wanted[row]:
                        head = self.heads[row]
                        count = int(head["number_of_samples"])
                        kept = slice(int(head["discard_pre"]), count - int(head["discard_post"]))
                        yield row, values.astype(np.float32, copy=False), count, kept


def _sort_readouts(
    heads: np.ndarray, encodings: list[Encoding]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Which readouts are of the image, of a separate calibration and of noise; and warnings."""
    spaces, channels = heads["encoding_space_ref"], heads["active_channels"]
    wanted = ~flagged(heads, *_NOT_IMAGING)
    both = flagged(heads, _CALIBRATION_AND_IMAGING)
    only_calibration = wanted & flagged(heads, _CALIBRATION) & ~both
    imaging = wanted & ~only_calibration
    if not imaging.any():
        raise InputError("has no imaging readouts, only noise, navigator or calibration ones")
    if spaces[wanted].max() >= len(encodings):
        raise InputError(f"has readouts of encoding {spaces[wanted].max()}, which its header does not describe")
    space, coils = _commonest(spaces[imaging]), _commonest(channels[imaging])
    fitting = (spaces == space) & (channels == coils)
    warnings = []
    if strays := int((imaging & ~fitting).sum()):
        warnings.append(f"{strays} readouts with another coil count or encoding than the image's were left out.")
    imaging &= fitting
    if encodings[space].shared_calibration:
        imaging |= only_calibration & fitting
    same_view = np.array([np.allclose(e.fov_mm[:2], encodings[space].fov_mm[:2], rtol=0.02) for e in encodings])
    calibrating = only_calibration & ~imaging & (channels == coils)
    usable = calibrating & np.isin(spaces, np.flatnonzero(same_view))
    if (calibrating & ~usable).any():
        warnings.append("The calibration scan has another field of view than the image, and was left out.")
    if usable.any():
        usable |= both & imaging
    noise = flagged(heads, _NOISE) & (channels == coils)
    return imaging, usable, noise, warnings


def lengths(heads: np.ndarray) -> np.ndarray:
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]


def placed_samples(head: np.ndarray, samples: np.ndarray, width: int) -> tuple[slice | np.ndarray, np.ndarray]:
    """The columns of centred k-space that a readout (coil, sample) fills, and its samples in their order."""
    count = samples.shape[1]
    centre = int(head["center_sample"]) - int(head["discard_pre"]) if head["center_sample"] else count // 2
    if flagged(head, REVERSE):
        samples = samples[:, ::-1]
        centre = centre if centre == count // 2 else count - 1 - centre
    start = width // 2 - centre
    fits = 0 <= start <= width - count
    return slice(start, start + count) if fits else np.arange(start, start + count) % width, samples


def place(steps: np.ndarray, encoding: Encoding, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Encoding steps as indices of centred k-space. Those past an edge wrap, as they do in a discrete transform."""
    steps, size = steps.astype(int), int(matrix[axis])
    if steps.max() - steps.min() >= size or steps.max() >= 2 * size:
        raise InputError(f"has encoding steps up to {steps.max()}, and its header encodes only {size}")
    centre = encoding.centres[axis - 1]
    return (steps - (encoding.matrix[axis] // 2 if centre is None else centre) + size // 2) % size
