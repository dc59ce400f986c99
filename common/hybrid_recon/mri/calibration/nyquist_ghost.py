"""The mismatch of an echo train's forward and reversed echoes, which puts a ghost half a field of view away.

Along the readout's image axis it is a constant and a linear phase. The receiver's gain also changes with frequency,
which the two directions see mirrored.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

_TRIAL_SHIFTS = np.arange(-4, 4.1, 0.5)  # in samples
_TRIAL_PHASES = (0, -0.8, 0.8)
_MOST_TILT = 1.0  # More is no receiver's doing.
_LEAST_GAIN = 0.003  # of the image's sum; less may be fitted to noise, or to the object itself


@dataclass(frozen=True)
class EchoMismatch:
    """Forward echoes lead reversed ones by `phase` + 2π · `shift` · x, with x in fields of view.

    They are also stronger, by the factor exp(`tilt` · x).
    """

    phase: float = 0.0
    shift: float = 0.0
    tilt: float = 0.0

    def along(self, count: int) -> np.ndarray:
        """In radians, in the order of an FFT's output."""
        return self.phase + 2 * np.pi * self.shift * fft.fftfreq(count)

    def removed(self, samples: np.ndarray, reverse: bool) -> np.ndarray:
        """A readout (coil, sample) in stored order, moved halfway to those of the other direction."""
        ordered = samples[:, ::-1] if reverse else samples
        logarithm = self.tilt * fft.fftfreq(count := samples.shape[1]) + 1j * self.along(count)
        moved = fft.fft(fft.ifft(ordered) * np.exp((0.5 if reverse else -0.5) * logarithm).astype(np.complex64))
        return moved[:, ::-1] if reverse else moved


def mismatch_of_navigators(forward: np.ndarray, backward: np.ndarray) -> EchoMismatch:
    """From the mean navigator (coil, kx) of each direction, both in the order of kx."""
    one, other = fft.ifft(forward.astype(complex)), fft.ifft(backward.astype(complex))
    product = (one * other.conj()).sum(0)
    if not (np.isfinite(product).all() and product.any()):
        return EchoMismatch()
    count, centred = len(product), fft.fftshift(product)
    rough = EchoMismatch(0, np.angle(np.vdot(centred[:-1], centred[1:])) * count / (2 * np.pi))
    rough = EchoMismatch(np.angle((product * np.exp(-1j * rough.along(count))).sum()), rough.shift)
    # What is left no longer wraps, so a line can be fitted to it.
    left, weights = np.angle(product * np.exp(-1j * rough.along(count))), np.abs(product) / np.abs(product).max()
    design = np.column_stack([np.ones(count), 2 * np.pi * fft.fftfreq(count)])
    strengths = [np.linalg.norm(part, axis=0).clip(1e-6 * np.abs(part).max()) for part in (one, other)]
    targets = np.column_stack([left, np.log(strengths[0] / strengths[1])])
    (phase, _), (shift, slope) = np.linalg.lstsq(design * weights[:, None], targets * weights[:, None], rcond=None)[0]
    tilt = np.clip(2 * np.pi * slope, -_MOST_TILT, _MOST_TILT)
    return EchoMismatch(float(rough.phase + phase), float(rough.shift + shift), float(tilt))


class GhostedImage:
    """What an image shows of the mismatch. A ghost spreads the signal, which raises the sum of the magnitude image.

    Args:
        forward, backward: k-space (coil, ky, kx) with only the lines of that direction.
    """

    def __init__(self, forward: np.ndarray, backward: np.ndarray) -> None:
        one, other = (
            fft.ifft2(np.nan_to_num(part.astype(complex), posinf=0, neginf=0)) for part in (forward, backward)
        )
        self._power = (np.abs(one) ** 2 + np.abs(other) ** 2).sum(0)
        self._cross = 2 * (one.conj() * other).sum(0)

    def spread(self, mismatch: EchoMismatch) -> float:
        """The image's sum once `mismatch` is removed."""
        turn = np.exp(1j * mismatch.along(self._power.shape[1]))
        return float(np.sqrt(np.maximum(self._power + (self._cross * turn).real, 0)).sum())

    def mismatch(self, small: bool = False) -> EchoMismatch | None:
        """The one that leaves least, if it clearly beats none. If it is known to be `small`, it is sought nearby."""

        def cost(values: np.ndarray) -> float:
            return self.spread(EchoMismatch(*values))

        trials = (np.array([phase, shift]) for phase in _TRIAL_PHASES for shift in _TRIAL_SHIFTS)
        start = np.zeros(2) if small else min(trials, key=cost)
        options = {"initial_simplex": start + 0.2 * np.eye(3, 2), "xatol": 1e-3, "fatol": np.inf}
        best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
        phase = (best.x[0] + np.pi / 2) % np.pi - np.pi / 2  # Half a turn more would swap image and ghost.
        clear = best.fun < (1 - _LEAST_GAIN) * self.spread(EchoMismatch())
        return EchoMismatch(float(phase), float(best.x[1])) if clear else None
