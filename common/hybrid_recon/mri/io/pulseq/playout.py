"""When and where in k-space a Pulseq sequence samples. Axes are the sequence's (x, y, z), and units are SI."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pypulseq
from scipy.interpolate import PPoly

from hybrid_recon.errors import InputError

_MAX_BYTES = 2**27
_MOST_SHAPE_SAMPLES = 2**25  # in all of a file's shapes, which the parser writes out
_MOST_SAMPLES = 2**16 - 1  # in one readout, as in a raw file
_LARGEST_FOV_M = 5.0  # Early files give it in mm.
_END_MARK = b"\n\n[SIGNATURE]\n"  # Without one, pypulseq reads for ever if a file is cut within a shape.


@dataclass(frozen=True)
class Playout:
    """The first six attributes have a row for each readout, in the order in which they are played.

    Attributes:
        counts, starts, dwells: the number of samples, the time of the first, and the time from one to the next.
        shots: the excitation that it follows; -1 before the first.
        origins: (readout, axis), the gradients' area at which its k is zero.
        is_noise: whether the sequence labels it as noise.
        excitations: the time of each.
        slice_offsets: (excitation, axis), how far its frequency moves it along each gradient that is on.
        areas: for each axis, the gradient's area against time; None if it is never on.
        fov, thickness: of the image and of one slice, as the file defines them; 0 where it does not.
    """

    counts: np.ndarray
    starts: np.ndarray
    dwells: np.ndarray
    shots: np.ndarray
    origins: np.ndarray
    is_noise: np.ndarray
    excitations: np.ndarray
    slice_offsets: np.ndarray
    areas: list[PPoly | None]
    fov: np.ndarray
    thickness: float

    def at(self, readouts: np.ndarray | int, samples: np.ndarray) -> np.ndarray:
        """(..., axis): k in cycles per metre at those samples of those readouts, which broadcast."""
        return _values(self.areas, self.starts[readouts] + self.dwells[readouts] * samples) - self.origins[readouts]

    def path(self, readout: int) -> np.ndarray:
        """(sample, axis)."""
        return self.at(readout, np.arange(self.counts[readout]))


def read_playout(path: Path) -> Playout:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"is larger than the {_MAX_BYTES >> 20} MiB allowed for a sequence")
    content = path.read_bytes()
    if b"[BLOCKS]" not in content:
        raise InputError("is not a Pulseq sequence in the text format: it has no [BLOCKS] section")
    if sum(int(count[:12]) for count in re.findall(rb"num_samples\s+\+?(\d+)", content)) > _MOST_SHAPE_SAMPLES:
        raise InputError(f"declares shapes of over {_MOST_SHAPE_SAMPLES:,} samples, more than can be read")
    # pypulseq warns of every older file, and leaves a damaged one open until its error is dropped.
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        text = content.decode("utf-8-sig", "replace").encode("ascii", "replace")
        (copy := Path(folder, "sequence.seq")).write_bytes(text + _END_MARK)
        try:
            sequence = pypulseq.Sequence()
            sequence.read(str(copy), detect_rf_use=True)
            playout = _playout(sequence)
        except Exception as error:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
        else:
            return _checked(playout)
    raise InputError(f"is damaged, or is not a Pulseq sequence that pypulseq can read: {cause}")


def _checked(playout: Playout) -> Playout:
    if not (playout.shots >= 0).any():
        raise InputError("has no readout after an excitation")
    if playout.counts.min() < 1 or playout.counts.max() > _MOST_SAMPLES:
        raise InputError(f"has readouts with no samples, or with over {_MOST_SAMPLES}")
    if not np.isfinite(playout.at(np.arange(len(playout.counts)), playout.counts - 1)).all():
        raise InputError("has gradients or times that are not finite")
    return playout


def _playout(sequence: Any) -> Playout:
    """pypulseq's own trajectory holds every raster point of the scan at once, so only its gradients are taken."""
    readouts, clock = [], 0.0
    for number, duration in sequence.block_durations.items():
        if (adc := sequence.get_block(number).adc) is not None:
            readouts.append((adc.num_samples, clock + adc.delay + adc.dwell / 2, adc.dwell))
        clock += duration
    counts, starts, dwells = np.array(readouts, float).reshape(-1, 3).T
    gradients = sequence.get_gradients()
    areas = [None if gradient is None else gradient.antiderivative() for gradient in gradients]
    excitations, (frequencies, _), refocusings, _ = sequence.rf_times()

    # An excitation puts k at zero, and a refocusing pulse mirrors it.
    order = np.argsort(pulses := np.array([*excitations, *refocusings]))
    origins = np.zeros((len(pulses) + 1, 3))
    for turn, (pulse, area) in enumerate(zip(order, _values(areas, pulses[order]), strict=True)):
        origins[turn + 1] = area if pulse < len(excitations) else 2 * area - origins[turn]
    strengths = _values(gradients, np.array(excitations))
    labels = sequence.evaluate_labels(evolution="adc") if sequence.label_set_library.data else {}
    return Playout(
        counts.astype(int),
        starts,
        dwells,
        np.digitize(starts, np.array(excitations)) - 1,
        origins[np.searchsorted(pulses[order], starts)],
        np.broadcast_to(labels.get("NOISE", 0), len(counts)) != 0,
        np.array(excitations),
        frequencies[:, None] / np.where(np.abs(strengths) > 1, strengths, np.inf),
        areas,
        _lengths(sequence.definitions.get("FOV"), 3),
        float(_lengths(sequence.definitions.get("SliceThickness"), 1)[0]),
    )


def _values(curves: list[PPoly | None], times: np.ndarray) -> np.ndarray:
    return np.stack([np.zeros(np.shape(times)) if curve is None else curve(times) for curve in curves], axis=-1)


def _lengths(definition: Any, count: int) -> np.ndarray:
    given = np.zeros(0) if definition is None or isinstance(definition, str) else np.ravel(definition)[:count]
    lengths = np.nan_to_num(np.pad(given.astype(float), (0, count - len(given))), posinf=0).clip(0)
    return lengths / 1000 if lengths.max() > _LARGEST_FOV_M else lengths
