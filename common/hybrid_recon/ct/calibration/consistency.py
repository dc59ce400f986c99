"""The part of a sinogram that no object can give. A flaw of the scanner adds to it, and an object never does.

Weigh each parallel view by a polynomial of degree k in the distance from the axis, and sum. As the object turns, that
moment holds only the harmonics k, k − 2, ... of the angle (Helgason and Ludwig). Degree 0 says that each view has the
same sum, degree 1 that its centre of mass swings evenly, and the parity of all that opposite rays agree.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from hybrid_recon.operators import XrayGeometry

FEWEST_VIEWS = 16
_HIGHEST_DEGREE = 16
# What lies beyond the detector crosses it faster than what lies within, so a local test allows more harmonics.
_LOCAL_SPEED, _LOCAL_HARMONICS = 1.5, 6
_CHANCE, _CHANCE_EACH = 25.0, 4.0  # times what noise gives one free number: for the first, and for each of many
_LEAST_EXPLAINED = 0.5


@dataclass(frozen=True)
class Trial:
    """How inconsistent the data is without a correction and with it, in squares over the square of the data.

    Attributes:
        noise: the part of `after` that differs from view to view.
        chance: the most that a needless correction would gain from that.
    """

    before: float
    after: float
    noise: float
    chance: float

    @property
    def helps(self) -> bool:
        return self.before - self.after > self.chance

    @property
    def harms(self) -> bool:
        return self.after - self.before > self.chance

    @property
    def explains(self) -> bool:
        """Whether it takes away most of what is not noise. A wrong cause that is fitted takes away a little."""
        return self.helps and self.before - self.after > _LEAST_EXPLAINED * (self.before - self.noise)

    def __str__(self) -> str:
        before, after, noise = (f"{100 * max(each, 0) ** 0.5:.2g}%" for each in (self.before, self.after, self.noise))
        floor = f", of which noise gives {noise}" * (noise != after)
        return f"The data's inconsistency is {before} without it and {after} with it{floor}."


class Consistency:
    """For sinograms (..., view, column) of a parallel or fan beam, in order of angle.

    Args:
        local: only the columns that both sides of the axis have are used, fading toward their ends. That holds for an
            object that is wider than the detector, but is blind to what changes slowly over half a turn.
        changing: what is the same in every view is allowed too, such as stripes, or the aliasing of a centred tube.
    """

    def __init__(
        self, geometry: XrayGeometry, local: bool = False, changing: bool = False, degree: int = _HIGHEST_DEGREE
    ) -> None:
        angles, self._rebinning = _parallel_views(geometry)
        distances = geometry.axis_distances
        widths = np.gradient(distances)
        reach = min(-distances[0], distances[-1]) if local else np.abs(distances).max() + widths.max() / 2
        places = distances / max(reach, 1e-30)
        degrees = np.arange(min(degree, int(np.count_nonzero(np.abs(places) < 1)) // 3) + 1)
        beyond = min(np.abs(places).max(), len(angles))  # The long side of a shifted detector shows more.
        highest = ((_LOCAL_SPEED * degrees + _LOCAL_HARMONICS) * beyond).astype(int) if local else degrees
        kept = highest < len(angles) / 2
        degrees, highest = degrees[kept], highest[kept]
        self.can_tell = len(angles) >= FEWEST_VIEWS and len(degrees) > 2
        fading = np.cos(np.pi / 2 * places.clip(-1, 1) ** 2) ** 2 if local else 1
        polynomials = legvander(places.clip(-1, 1), max(len(degrees) - 1, 0))[:, degrees] * np.sqrt(2 * degrees + 1)
        self._weights = polynomials * (fading * widths / widths.sum())[:, None]
        self._allowed = []
        for parity in (0, 1) if self.can_tell else ():
            harmonics = np.repeat(np.arange(parity, highest.max() + 1, 2), 2)[1 - parity :]
            phases = np.pi / 2 * (np.arange(len(harmonics)) % 2)
            if changing and parity:
                harmonics, phases = np.append(0, harmonics), np.append(0, phases)
            waves = np.linalg.qr(np.cos(angles[:, None] * harmonics - phases))[0]
            self._allowed.append((waves, harmonics[:, None] <= highest[parity::2]))

    def moments(self, sinograms: np.ndarray) -> np.ndarray:
        """(..., parallel view, degree)."""
        if self._rebinning is not None:
            rays = self._rebinning @ sinograms.reshape(-1, self._rebinning.shape[1]).T
            sinograms = rays.T.reshape(*sinograms.shape[:-2], -1, sinograms.shape[-1])
        return sinograms @ self._weights

    def misfit(self, sinograms: np.ndarray) -> np.ndarray:
        """What their moments should not hold. It is linear."""
        return self._forbidden(self.moments(sinograms))

    def spread(self, misfit: np.ndarray) -> np.ndarray:
        """The adjoint of `misfit`."""
        rays = self._forbidden(misfit.copy()) @ self._weights.T
        if self._rebinning is None:
            return rays
        sinograms = self._rebinning.T @ rays.reshape(-1, self._rebinning.shape[0]).T
        return sinograms.T.reshape(*rays.shape[:-2], -1, rays.shape[-1])

    def trial(self, before: np.ndarray, after: np.ndarray, fitted: int = 1) -> Trial:
        """Of sinograms without a correction and with it. `fitted` counts the numbers that were fitted to them."""
        first, second = (self._forbidden(each / _size(each)) for each in map(self.moments, (before, after)))
        return judged(first, second, fitted)

    def share(self, sinograms: np.ndarray) -> float:
        """As `Trial.before`."""
        moments = self.moments(sinograms)
        return float(np.square(self._forbidden(moments / _size(moments))).sum())

    def best_shift(self, sinograms: np.ndarray) -> float:
        """The small shift toward the last column, of all views alike, that leaves the least misfit."""
        misfit, step = self.misfit(np.stack([sinograms, np.gradient(sinograms, axis=-1)]))
        return float((misfit * step).sum() / max(np.square(step).sum(), 1e-30))

    def _forbidden(self, moments: np.ndarray) -> np.ndarray:
        for parity, (waves, allowed) in enumerate(self._allowed):
            moments[..., parity::2] -= waves @ (allowed * (waves.T @ moments[..., parity::2]))
        return moments


def judged(before: np.ndarray, after: np.ndarray, fitted: int = 1) -> Trial:
    """Of two misfits (..., view, degree), as shares of the data."""
    # Views two apart share no noise, even after rebinning.
    variance = float(np.square(after[..., 2:, :] - after[..., :-2, :]).mean()) / 2
    first, second = float(np.square(before).sum()), float(np.square(after).sum())
    return Trial(first, second, min(variance * after.size, second), variance * max(_CHANCE, _CHANCE_EACH * fitted))


def _size(moments: np.ndarray) -> float:
    return max(float(np.linalg.norm(moments)), 1e-30)


def _parallel_views(geometry: XrayGeometry) -> tuple[np.ndarray, sparse.csr_array | None]:
    """Their angles in radians; and for a fan, the matrix that interpolates each column between its views."""
    angles = np.unwrap(np.radians(geometry.angles_deg))
    if geometry.beam == "parallel":
        return angles, None
    views, columns = np.argsort(angles, kind="stable"), geometry.columns
    known = angles = angles[views]
    step = float(np.median(np.diff(angles))) if len(angles) > 1 else 0
    if 1e-6 < 2 * np.pi - np.ptp(angles) < 2.5 * step:
        known, views = np.concatenate([angles + turn * 2 * np.pi for turn in (-1, 0, 1)]), np.tile(views, 3)
    places = np.interp(angles[:, None] + geometry.fan_angles, known, np.arange(len(known)), np.nan, np.nan)
    wide = np.append(np.diff(known) > 2.5 * step, False)
    whole = np.isfinite(places).all(1) & ~wide[np.nan_to_num(places).astype(int)].any(1)
    places = places[whole]
    below = places.astype(int).clip(0, max(len(known) - 2, 0))
    sources = [views[below + side] * columns + np.arange(columns) for side in (0, len(known) > 1)]
    entries = np.stack([1 - (places - below), places - below], -1).ravel(), np.stack(sources, -1).ravel()
    shape = places.size, len(angles) * columns
    return angles[whole], sparse.csr_array((*entries, np.arange(0, 2 * places.size + 1, 2)), shape)
