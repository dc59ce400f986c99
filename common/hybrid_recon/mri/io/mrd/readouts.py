"""The readouts of a raw file, sorted by what they are for."""

from collections.abc import Callable, Iterator

import h5py
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.errors import InputError
from hybrid_recon.mri.io.half_copied import ENDS_IN_ZEROS, FEWEST_ZEROS
from hybrid_recon.mri.io.mrd import layout
from hybrid_recon.mri.io.mrd.accounts import Ledger, counter_accounts
from hybrid_recon.mri.io.mrd.header import ROUNDING, Encoding
from hybrid_recon.mri.io.mrd.layout import REVERSE, echo_centres, flagged
from hybrid_recon.mri.io.mrd.sources import Hdf5Source, Source

NOT_IMAGING = (
    *(layout.NOISE, layout.NAVIGATOR, layout.PHASE_CORRECTION, layout.HP_FEEDBACK, layout.RT_FEEDBACK, layout.DUMMY),
    *(layout.COIL_CORRECTION, layout.STABILISATION_REFERENCE, layout.STABILISATION),
)
_MOST_NOISE_SAMPLES = 2**17  # of each coil; they fix a covariance to 0.3%


def commonest(values: np.ndarray) -> int:
    return int(np.bincount(values).argmax())


class Readouts:
    """The table of a measurement. Samples are read only when asked for.

    Attributes:
        heads: each row's header.
        imaging, calibrating, noise: which rows are of the image, of a separate calibration, and of noise.
        corrections: applied in turn by `samples`. Each takes a row's number and samples, and keeps their shape.
        ledger: what became of each row. Those that go into the scan are read by `take`.
        doubts: reasons why the image must not pass, however well it fits the data.
        other_noise: noise-only samples (coil, sample) from another file, in place of this one's.
        frame_seconds: from one frame to the next, in place of the time stamps.
    """

    def __init__(self, group: Source | h5py.Group) -> None:
        self._source = Hdf5Source(group) if isinstance(group, h5py.Group) else group
        self.header, self.heads = self._source.header, self._source.heads.copy()
        self.encodings = list(self.header.encodings)
        if not len(self.heads):
            raise InputError("has a header but no readouts")
        unapplied = _clear_gain_flags(self.heads) if self.header.is_from("siemens") else []
        self.imaging, self.calibrating, self.noise, warnings = _sort_readouts(self.heads, self.encodings)
        self.warnings = [*self.header.warnings, *unapplied, *warnings]
        self.corrections: list[Callable[[int, np.ndarray], np.ndarray]] = []
        self.doubts: list[str] = []
        self.other_noise: Tensor | None = None
        self.frame_seconds: float | None = None
        self._space = int(self.heads["encoding_space_ref"][self.imaging][0])
        self.ledger = Ledger(len(self.heads))
        strays = ~(self.imaging | flagged(self.heads, *NOT_IMAGING, layout.CALIBRATION))
        self.ledger.leave_out("of another coil count or encoding", strays)
        self._counted = counter_accounts(self.header, self.heads["idx"][self.imaging])
        self._unwritten = _first_unwritten(self._source, self.imaging)
        if self._unwritten < len(self.heads):
            self.warnings.append(ENDS_IN_ZEROS)

    @property
    def encoding(self) -> Encoding:
        """The image's."""
        return self.encodings[self._space]

    @encoding.setter
    def encoding(self, encoding: Encoding) -> None:
        self.encodings[self._space] = encoding

    @property
    def coils(self) -> int:
        return int(self.heads["active_channels"][self.imaging][0])

    def samples(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each wanted row's number and samples (coil, sample), less those marked for discarding."""
        for row, samples in kept_samples(self._source, wanted):
            for correct in self.corrections:
                samples = correct(row, samples)
            yield row, samples

    def take(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """As `samples`, for rows that go into the scan. One that is blank or cut short comes as zeros."""
        for row, samples in self.samples(wanted):
            self.ledger.taken[row] = True
            if row >= self._unwritten or not samples.any():
                self.ledger.leave_out("blank or cut short", row, warns=True)
                samples = np.zeros_like(samples)
            yield row, samples

    def accounts(self) -> tuple[Account, ...]:
        """Once the scan is assembled."""
        return self.ledger.closed(self.heads, self.imaging), *self._counted

    def trajectories(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The same for their places in k-space, (sample, dimension)."""
        for row, values in self._source.rows("traj", wanted):
            count, kept = _extent(head := self.heads[row])
            if values.size != count * int(head["trajectory_dimensions"]) or kept.stop <= kept.start:
                raise InputError(f"readout {row} does not hold the trajectory that it declares")
            yield row, values.reshape(count, -1)[kept]

    def noise_samples(self) -> Tensor | None:
        """(coil, sample)."""
        if self.other_noise is not None:
            return self.other_noise
        self.ledger.taken |= _enough_noise(self._source, self.noise)
        return joined_samples(self._source, self.noise)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def _extent(head: np.ndarray) -> tuple[int, slice]:
    count = int(head["number_of_samples"])
    return count, slice(int(head["discard_pre"]), count - int(head["discard_post"]))


def kept_samples(source: Source, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """As `Readouts.samples`, without corrections."""
    if flagged(source.heads[wanted], *layout.COMPRESSION).any():
        raise InputError("has readouts that are flagged as compressed; convert the scan again without compression")
    for row, values in source.rows("data", wanted):
        (count, kept), coils = _extent(source.heads[row]), int(source.heads[row]["active_channels"])
        if values.size != 2 * coils * count or kept.stop <= kept.start or not coils:
            raise InputError(f"readout {row} does not hold the {coils} x {count} samples that it declares")
        yield row, values.view(np.complex64).reshape(coils, count)[:, kept]


def joined_samples(source: Source, wanted: np.ndarray) -> Tensor | None:
    """Noise readouts, end to end: (coil, sample)."""
    parts = [samples for _, samples in kept_samples(source, _enough_noise(source, wanted))]
    return torch.from_numpy(np.concatenate(parts, axis=1)) if parts else None


def _enough_noise(source: Source, wanted: np.ndarray) -> np.ndarray:
    return wanted & (np.cumsum(source.heads["number_of_samples"].astype(int) * wanted) <= _MOST_NOISE_SAMPLES)


def _first_unwritten(source: Source, imaging: np.ndarray) -> int:
    """The row from which the image's readouts all end in zeros, if the first does not. Otherwise the count of rows."""

    def whole(wanted: np.ndarray) -> list[int]:
        return [row for row, samples in kept_samples(source, wanted) if samples[-1, -FEWEST_ZEROS:].any()]

    rows = np.flatnonzero(imaging)
    if whole(np.isin(np.arange(len(imaging)), rows[[0, -1]])) != [rows[0]] or len(rows) == 1:
        return len(imaging)
    written = whole(imaging)
    # Readouts that are padded with zeros, as some echoes are, come all through a scan.
    return written[-1] + 1 if len(written) > 0.9 * (rows <= written[-1]).sum() else len(imaging)


def noise_in(source: Source, coils: int) -> Tensor | None:
    """The readouts of a measurement that are flagged as noise and have that many coils."""
    return joined_samples(source, flagged(source.heads, layout.NOISE) & (source.heads["active_channels"] == coils))


def _clear_gain_flags(heads: np.ndarray) -> list[str]:
    """Siemens' converter flags readouts of another receiver gain as a surface-coil scan. Returns warnings."""
    count = int((flagged(heads, layout.COIL_CORRECTION) & ~flagged(heads, layout.NOISE)).sum())
    heads["flags"] &= ~layout.flag_bits(layout.COIL_CORRECTION)
    return [f"{count} readouts ask for a gain correction (RAWDATACORRECTION), which was not applied."] * (count > 0)


def _sort_readouts(
    heads: np.ndarray, encodings: list[Encoding]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Which readouts are of the image, of a separate calibration and of noise; and warnings."""
    spaces, channels = heads["encoding_space_ref"], heads["active_channels"]
    wanted = ~flagged(heads, *NOT_IMAGING)
    both = flagged(heads, layout.CALIBRATION_AND_IMAGING)
    only_calibration = wanted & flagged(heads, layout.CALIBRATION) & ~both
    imaging = wanted & ~only_calibration
    if not imaging.any():
        raise InputError(
            "has no imaging readouts, only noise, navigator or calibration ones; name a noise scan as "
            "`noise` in the description of the scan that it belongs to"
        )
    if spaces[wanted].max() >= len(encodings):
        raise InputError(f"has readouts of encoding {spaces[wanted].max()}, which its header does not describe")
    space, coils = commonest(spaces[imaging]), commonest(channels[imaging])
    fitting = (spaces == space) & (channels == coils)
    warnings = []
    if strays := int((imaging & ~fitting).sum()):
        warnings.append(f"{strays} readouts with another coil count or encoding than the image's were left out.")
    imaging &= fitting
    if encodings[space].shared_calibration:
        imaging |= only_calibration & fitting
    same_view = np.array([np.allclose(e.fov_mm[:2], encodings[space].fov_mm[:2], rtol=ROUNDING) for e in encodings])
    calibrating = only_calibration & ~imaging & (channels == coils)
    if only_calibration.any() and not (only_calibration & (channels == coils)).any():
        warnings.append("The calibration scan has other coils than the image, and was left out.")
    usable = calibrating & np.isin(spaces, np.flatnonzero(same_view))
    if (calibrating & ~usable).any():
        warnings.append("The calibration scan has another field of view than the image, and was left out.")
    if usable.any():
        usable |= both & imaging
    masks, own = heads["channel_mask"], heads["channel_mask"][imaging.argmax()]
    other_coils = masks.any(1) & own.any() & (masks != own).any(1)
    noise = flagged(heads, layout.NOISE) & (channels == coils) & ~other_coils
    if flagged(heads, layout.NOISE).any() and not noise.any():
        warnings.append("The noise scan is of other coils than the image, so the coils were not whitened.")
    return imaging, usable, noise, warnings


def placed_samples(head: np.ndarray, samples: np.ndarray, width: int) -> tuple[slice | np.ndarray, np.ndarray]:
    """The columns of centred k-space that a readout (coil, sample) fills, and its samples in their order."""
    count, centre = samples.shape[1], int(echo_centres(head))
    if flagged(head, REVERSE):
        samples, centre = samples[:, ::-1], count - 1 - centre
    start = width // 2 - centre
    if count > width:  # A calibration scan may reach further out than the image.
        samples, start = samples[:, max(-start, 0) : width - start], max(start, 0)
        count = samples.shape[1]
    fits = 0 <= start <= width - count
    return slice(start, start + count) if fits else np.arange(start, start + count) % width, samples


def place(steps: np.ndarray, encoding: Encoding, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Encoding steps as indices of centred k-space. Those past an edge wrap, as they do in a discrete transform."""
    steps, size = steps.astype(int), int(matrix[axis])
    if steps.max() - steps.min() >= size or steps.max() >= 2 * size:
        raise InputError(f"has encoding steps up to {steps.max()}, and its header encodes only {size}")
    centre = encoding.centres[axis - 1]
    return (steps - (encoding.matrix[axis] // 2 if centre is None else centre) + size // 2) % size
