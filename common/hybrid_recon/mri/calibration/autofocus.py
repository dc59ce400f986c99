"""Finds one movement within a slice, as the shift of some of its lines that makes the image's edges sharpest.

The idea is that of Atkinson et al. 1997. K-space is (coil, ky, kx), centred, and zero where they were not sampled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize

_TRIAL_TIMES, _COARSE_TIMES = 10, 40
_PLAIN_SHARE = 0.85  # of the gain. A free phase adds up to a tenth by fitting the anatomy.
LARGEST_SHIFT = 0.1  # of the field of view


@dataclass(frozen=True)
class Movement:
    """The lines from turn `start` on see the subject moved by `shift` (y, x), in fields of view, and with a `phase`."""

    start: int
    shift: tuple[float, float]
    phase: float

    def undoing(self, shape: tuple[int, ...]) -> np.ndarray:
        """The factors (ky, kx) that take those lines back."""
        y, x = (
            np.exp(2j * np.pi * moved * (np.arange(size) - size // 2)).astype(np.complex64)
            for moved, size in zip(self.shift, shape, strict=True)
        )
        return np.outer(y * np.complex64(np.exp(-1j * self.phase)), x)


class Autofocus:
    """`turns` (ky) says when each line of `kspace` was measured.

    With `across_lines`, only the slopes along y count. They show most of a movement, and cost half.
    """

    def __init__(self, kspace: np.ndarray, turns: np.ndarray, across_lines: bool = False) -> None:
        self._turns, self._shape = turns, kspace.shape[1:]
        ky, kx = np.ix_(*((np.arange(size) - size // 2) / size for size in self._shape))
        # Without a taper, the ringing of a sharp edge would change with its place between two pixels. The root
        # keeps the fully sampled centre from outweighing the skipped rest.
        kspace = kspace * (np.cos(np.pi * ky) * np.cos(np.pi * kx)).clip(1e-3) * np.sqrt(np.hypot(ky, kx).clip(0.01))
        self._slopes = np.concatenate(
            [kspace * np.sin(np.pi * k) for k in ([ky] if across_lines else [ky, kx])]
        ).astype(np.complex64)
        self._slopes /= np.linalg.norm(self._slopes) / np.sqrt(kspace[0].size) or 1
        self._strengths = np.linalg.norm(self._slopes, axis=(0, 2))
        self._starts = np.unique(turns[kspace.any((0, 2))])[1:]
        power = self._power(self._images(self._slopes))
        self._floor = float(np.median(power)) + 1e-4
        self.blur = self._blur(power)

    def gain(self, movement: Movement) -> float:
        """By how much undoing it lowers `blur`."""
        factors = np.where((self._turns >= movement.start)[:, None], movement.undoing(self._shape), np.complex64(1))
        return self.blur - self._blur(self._power(self._images(self._slopes * factors)))

    def trials(self) -> list[Movement]:
        """The best guess for each of a few times, which lie closer together where the signal is strong."""
        order = np.argsort(self._turns, kind="stable")
        shares = np.cumsum(np.sqrt(self._strengths[order]))
        places = np.searchsorted(shares, shares[-1] * np.arange(1, _TRIAL_TIMES + 1) / (_TRIAL_TIMES + 1))
        return [self.guess(int(start)) for start in np.unique(self._turns[order][places]) if start > self._turns.min()]

    def guess(self, start: int) -> Movement:
        """A bound on the blur is quadratic in the moved part, so a few transforms give it for all shifts at once."""
        later = (self._turns >= start)[:, None]
        parts = [self._slopes * ~later, self._slopes * later]
        swapped = bool(np.linalg.norm(parts[1]) > np.linalg.norm(parts[0]))
        anchor, other = parts[::-1] if swapped else parts
        anchor_image, other_power = self._images(anchor), self._power(self._images(other))
        weights = 1 / (self._power(anchor_image) + self._floor + other_power.mean())
        cross = (fft.fft2(weights * anchor_image, norm="ortho").conj() * other).sum(0)
        own = fft.irfft2(fft.rfft2(weights).conj() * fft.rfft2(other_power), self._shape)
        bound = own - 2 * np.abs(fft.ifft2(cross, norm="forward"))
        far = np.logical_or.outer(*(np.abs(fft.fftfreq(size)) > LARGEST_SHIFT for size in self._shape))
        y, x = np.unravel_index(np.where(far, np.inf, bound).argmin(), self._shape)
        shift = np.array([_vertex(bound[:, x], int(y)), _vertex(bound[y], int(x))])
        phase = np.angle(-(cross * Movement(start, tuple(shift), 0).undoing(self._shape)).sum())
        return Movement(start, tuple(-shift), -phase) if swapped else Movement(start, tuple(shift), phase)

    def refined(self, movement: Movement) -> Movement:
        """Its shift and its time, by turns. The time is sought everywhere, since a far one may fit almost as well."""
        movement, starts = self.fitted(movement), self._starts[:: len(self._starts) // _COARSE_TIMES + 1]
        others = (Movement(start, movement.shift, phase) for start in starts for phase in {movement.phase, 0.0})
        movement = max(movement, *others, key=self.gain)
        return self.fitted(self.timed(self.timed(movement, 2)))

    def timed(self, movement: Movement, stride: int = 1) -> Movement:
        """At the best of the times near its own."""
        near = np.searchsorted(self._starts, movement.start) + stride * np.arange(-4, 5)
        return max(
            (replace(movement, start=start) for start in np.unique(self._starts.take(near, mode="clip"))), key=self.gain
        )

    def fitted(self, movement: Movement) -> Movement:
        """Its shift; and its phase, if that clearly helps. A subject who only moves has none."""
        # Held at the middle of the weaker part of k-space, the phase hardly depends on the shift.
        later = self._turns >= movement.start
        weaker = min(self._strengths**2 * later, self._strengths**2 * ~later, key=np.sum)
        middle = weaker @ (np.arange(len(weaker)) - len(weaker) // 2) / (weaker.sum() or 1)

        def best(start: Movement, unknowns: int) -> Movement:
            def varied(steps: np.ndarray) -> Movement:
                shift = steps[:2] / self._shape
                turn = steps[2] + 2 * np.pi * middle * shift[0] if unknowns == 3 else 0.0
                return Movement(start.start, tuple(start.shift + shift), start.phase + turn)

            simplex = 0.4 * np.eye(unknowns + 1, unknowns)
            options = {"initial_simplex": simplex, "xatol": 0.04, "fatol": np.inf}
            return varied(
                optimize.minimize(
                    lambda steps: -self.gain(varied(steps)), simplex[-1], method="Nelder-Mead", options=options
                ).x
            )

        free = best(movement, 3)
        plain = best(replace(free, phase=0.0), 2)
        return free if self.gain(plain) < _PLAIN_SHARE * self.gain(free) else plain

    @staticmethod
    def _images(slopes: np.ndarray) -> np.ndarray:
        """Not centred, which changes no magnitude."""
        return fft.ifft2(slopes, norm="ortho")

    @staticmethod
    def _power(images: np.ndarray) -> np.ndarray:
        return (images.real**2 + images.imag**2).sum(0)

    def _blur(self, power: np.ndarray) -> float:
        """Least where few pixels hold all the edges."""
        return float(np.log(power + self._floor).mean())


def _vertex(curve: np.ndarray, lowest: int) -> float:
    """Where the parabola through a periodic curve's `lowest` point has its own, as a share of the period from -0.5."""
    before, at, after = curve.take(lowest + np.arange(-1, 2), mode="wrap")
    offset = np.clip((before - after) / (2 * (before - 2 * at + after) or np.inf), -0.5, 0.5)
    return float(((lowest + offset) / len(curve) + 0.5) % 1 - 0.5)
