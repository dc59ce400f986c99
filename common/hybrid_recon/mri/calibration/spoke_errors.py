"""What changes from spoke to spoke: phase from eddy currents, and drift of the signal, the frequency and the echo.

Near the centre of k-space the spokes lie far closer together than the object needs, so they must agree there. A coarse
image of each coil is fitted to those samples together with the errors, by Gauss-Newton steps with variable projection.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.gradient_delays import find_delays
from hybrid_recon.mri.calibration.noise import noise_from_periphery
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.operators import fftc, ifftc
from hybrid_recon.operators.coils import root_sum_of_squares

_FEWEST_SPOKES, _MOST_SPOKES = 16, 96  # Fewer do not overlap enough; more are compared with the image of these.
_REACH, _SPOKES_A_CYCLE = (2.5, 5.0), 10  # The fit reaches out by a cycle over the field of view for that many spokes.
_ROOM = 1.25  # the coarse image's field of view over the scan's
_VIRTUAL_COILS = 4
_SPARE_PIXELS = 7  # beyond those that the samples' reach asks for
_SHADOW, _OUTSIDE = (
    0.04,
    0.03,
)  # A projection shows the object above the first share of its peak; the second is elsewhere.
_DAMPING = 1e-3  # of the coarse image, against the weight that the samples give one pixel
_STEPS, _SETTLED = 8, 0.98  # A step that leaves more than that share of the misfit is the last.
_STEP_DAMPING = 1e-5  # against a spoke's own weight; it holds still what the samples cannot tell
_NUDGE, _ALONG = 0.01, np.array([1.0, 1, 0])  # samples, for a derivative; the delays that move every spoke along itself
_NEGLIGIBLE = 0.01  # a misfit, over the samples' norm, that no correction is tried for
_CLEAR_GAIN = 0.5  # A model is taken only if it leaves under this share of the squared misfit.
_GAINS = (0.2, 5.0)  # Beyond these a spoke is broken, and scaling it would spread its noise.


@dataclass(frozen=True)
class SpokeErrors:
    """Spoke s was measured as `gains`[s] · exp(i · `slopes`[s] · radius) times its true samples.

    Attributes:
        slopes: in radians a sample. An offset of the frequency moves a projection along its readout.
        shifts: of each spoke along itself, in samples, beyond what the delays explain.
        delays: see `Spokes.delayed`.
    """

    gains: np.ndarray
    slopes: np.ndarray
    shifts: np.ndarray
    delays: np.ndarray

    @classmethod
    def none(cls, spokes: int, delays: np.ndarray) -> SpokeErrors:
        return cls(np.ones(spokes, complex), np.zeros(spokes), np.zeros(spokes), delays)

    def removed(self, kspace: Tensor) -> Tensor:
        """From (coil, spoke, sample). The delays stay, for the trajectory to model."""
        radii = np.arange(count := kspace.shape[-1]) - count // 2
        kspace = kspace / torch.from_numpy(self.factors(radii)).to(kspace.dtype)
        if not self.shifts.any():
            return kspace
        ramps = torch.from_numpy(np.exp(2j * np.pi * np.outer(self.shifts, radii) / count)).to(kspace.dtype)
        return fftc(ifftc(kspace, (-1,)) * ramps, (-1,)) * kspace.any(0)

    def factors(self, radii: np.ndarray) -> np.ndarray:
        """(spoke, sample), at the samples' distances from n // 2."""
        return self.gains[:, None] * np.exp(1j * self.slopes[:, None] * radii)


def find_spoke_errors(kspace: Tensor, spokes: Spokes, delays: np.ndarray, fit_delays: bool) -> SpokeErrors | None:
    """Of (coil, spoke, sample) in the order of acquisition; None if the spokes agree without them.

    `spokes` has no delays yet. `delays` are those known so far, which `fit_delays` lets it improve.
    """
    centre = _Centre.of(kspace, spokes)
    if centre is None:
        return None
    count = len(centre.rows)
    few = centre.subset(np.linspace(0, count - 1, min(count, _MOST_SPOKES)).round().astype(int))
    plain = _Fit(few, SpokeErrors.none(len(few.rows), delays))
    if plain.misfit < max(_NEGLIGIBLE**2, centre.noise):
        return None
    starts = [replace(plain.errors, gains=few.rough_gains())]
    if fit_delays:
        starts.append(replace(starts[0], delays=find_delays(kspace, spokes, any_phase=True)))
    terms = _Terms(fit_delays)
    best = _refined(min([plain, *(_Fit(few, start) for start in starts)], key=lambda fit: fit.misfit), terms)
    for name in ("slopes", "shifts"):
        richer = terms._replace(**{name: True})
        if (
            best.misfit > max(_NEGLIGIBLE**2, centre.noise)
            and (fit := _refined(best, richer)).misfit < _CLEAR_GAIN * best.misfit
        ):
            best, terms = fit, richer
    # Each gain takes one sample of noise with it, which is no gain in truth.
    if best.misfit > _CLEAR_GAIN * plain.misfit * (1 - 1 / few.samples[:, 0].size):
        return None
    return _of_all_spokes(best, centre, len(spokes.angles_deg), terms.shifts)


def _of_all_spokes(fit: _Fit, centre: _Centre, count: int, shifted: bool) -> SpokeErrors:
    """Compares each with the images that were fitted to some. One that misses the centre has no errors of its own."""
    errors = SpokeErrors.none(count, fit.errors.delays)
    errors.slopes[:] = np.interp(np.arange(count), fit.centre.rows, fit.errors.slopes)
    turns = errors.factors(centre.radii)[centre.rows]
    shifts = np.interp(centre.rows, fit.centre.rows, fit.errors.shifts)

    def amount(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return (part.conj() * whole).sum((0, 2), keepdims=True) / np.square(np.abs(part)).sum((0, 2), keepdims=True)

    for _ in range(_STEPS if shifted else 1):
        spokes = _moved(centre.spokes, errors.delays, shifts)
        gains = amount(model := fit.predict(spokes) * turns, centre.samples)
        if shifted:
            change = gains * fit.gradient(spokes, _ALONG) * turns
            shifts += amount(change - amount(model, change) * model, centre.samples).real.ravel().clip(-1, 1)
    gains = gains.ravel() / (np.median(np.abs(gains)) * np.exp(1j * np.angle(gains.sum())))
    errors.gains[centre.rows] = np.abs(gains).clip(*_GAINS) * np.exp(1j * np.angle(gains))
    errors.shifts[centre.rows] = shifts
    return errors


def _moved(spokes: Spokes, delays: np.ndarray, shifts: np.ndarray) -> Spokes:
    return replace(spokes, along=spokes.along + shifts).delayed(delays)


class _Terms(NamedTuple):
    """Which errors are fitted beside the gains."""

    delays: bool
    slopes: bool = False
    shifts: bool = False


@dataclass(frozen=True)
class _Centre:
    """The central `samples` (coil, spoke, sample) of the spokes `rows`, at `radii` from n // 2.

    `pixels` are the places of the coarse image's rows and columns in fields of view, and `prior` its expected size.
    `noise` is at least the share of the samples' energy that is noise.
    """

    samples: np.ndarray
    spokes: Spokes
    rows: np.ndarray
    radii: np.ndarray
    pixels: np.ndarray
    prior: np.ndarray
    noise: float

    @classmethod
    def of(cls, kspace: Tensor, spokes: Spokes) -> _Centre | None:
        spokes = spokes.covering(kspace)
        cycles = np.clip(len(spokes.angles_deg) / _SPOKES_A_CYCLE, *_REACH)
        reach, middle = min(round(cycles * spokes.samples / spokes.side), spokes.samples // 4), spokes.samples // 2
        columns = slice(middle - reach, middle + reach + 1)
        rows = np.flatnonzero(spokes.sampled[:, columns].all(1).numpy())
        if len(rows) < _FEWEST_SPOKES:
            return None
        scaled = kspace[:, rows] / kspace.abs().max()
        scaled = mix_coils(compression_matrix(scaled[..., columns], _VIRTUAL_COILS), scaled)
        samples = scaled[..., columns].numpy().astype(complex)
        noise = noise_from_periphery(scaled, spokes.sampled[rows]) ** 2 / np.mean(np.abs(samples) ** 2)
        side = 2 * int(_ROOM * cycles) + _SPARE_PIXELS
        pixels = (np.arange(side) - side // 2) * _ROOM / side
        prior = np.where(_within_shadows(scaled, spokes.subset(rows), pixels), 1, _OUTSIDE)
        radii = np.arange(-reach, reach + 1)
        return cls(samples / np.linalg.norm(samples), spokes.subset(rows), rows, radii, pixels, prior, noise)

    def subset(self, chosen: np.ndarray) -> _Centre:
        samples = self.samples[:, chosen]
        samples = samples / np.linalg.norm(samples)
        return replace(self, samples=samples, spokes=self.spokes.subset(chosen), rows=self.rows[chosen])

    def rough_gains(self) -> np.ndarray:
        """The phase of each spoke's sum, which is the middle of its projection, so that delays hardly change it."""
        sums = (self.samples * np.hanning(len(self.radii))).sum(2)
        return np.exp(1j * np.angle(np.linalg.svd(sums, full_matrices=False)[2][0]))


def _within_shadows(kspace: Tensor, spokes: Spokes, pixels: np.ndarray) -> np.ndarray:
    """Which points of a grid, flattened, all projections may have seen. Without it a gain could pass for the object."""
    profiles = root_sum_of_squares(ifftc(kspace, (-1,))).numpy()
    shadow, margin = profiles > _SHADOW * profiles.max(1, keepdims=True), pixels[1] - pixels[0]
    low = (shadow.argmax(1) - spokes.samples // 2) / spokes.side - margin
    high = (spokes.samples - shadow[:, ::-1].argmax(1) - spokes.samples // 2) / spokes.side + margin
    # A projection that reaches an end of the readout may have folded.
    folded = shadow[:, [0, -1]].any(1)
    places = (np.exp(-1j * np.radians(spokes.angles_deg)) * (pixels + 1j * pixels[:, None]).reshape(-1, 1)).real
    return (folded | ((places >= low) & (places <= high))).all(1)


class _Fit:
    """The coarse images that best explain the samples under some errors. `misfit` is the squared share left."""

    def __init__(self, centre: _Centre, errors: SpokeErrors) -> None:
        self.centre, self.errors, self._spokes = centre, errors, _moved(centre.spokes, errors.delays, errors.shifts)
        self._factors = errors.factors(centre.radii)
        self._matrix = self._waves(self._spokes) * self._factors.reshape(-1, 1)
        gram = self._matrix.conj().T @ self._matrix
        damping = _DAMPING * len(self._matrix)
        self._inverse = np.linalg.inv(gram + damping * np.eye(len(gram)))
        self._images = centre.samples.reshape(len(centre.samples), -1) @ self._matrix.conj() @ self._inverse.T
        self._model = (self._images @ self._matrix.T).reshape(centre.samples.shape)
        self.misfit = float(np.linalg.norm(centre.samples - self._model) ** 2)
        self.cost = self.misfit + damping * float(np.linalg.norm(self._images) ** 2)

    def predict(self, spokes: Spokes) -> np.ndarray:
        """Their central samples (coil, spoke, sample), without errors."""
        return (self._images @ self._waves(spokes).T).reshape(len(self._images), len(spokes.angles_deg), -1)

    def gradient(self, spokes: Spokes, delays: np.ndarray) -> np.ndarray:
        """How `predict` changes with each sample of such `delays`."""
        return (self.predict(spokes.delayed(_NUDGE * delays)) - self.predict(spokes)) / _NUDGE

    def stepped(self, terms: _Terms) -> _Fit:
        """One Gauss-Newton step on the gains and `terms`. The slopes are a straight line in time."""
        model, errors, rows = self._model, self.errors, self.centre.rows
        own = [model, 1j * model, *[self.gradient(self._spokes, _ALONG) * self._factors] * terms.shifts]
        lines = [np.ones(len(rows)), (rows - rows.mean()) / np.ptp(rows)] * terms.slopes
        shared = [1j * line[:, None] * self.centre.radii * model for line in lines]
        shared += [self.gradient(self._spokes, unit) * self._factors for unit in np.eye(3) if terms.delays]
        each, rest = np.split(
            self._least_squares(np.array(own), np.array(shared).reshape(-1, *model.shape)), [len(own) * len(rows)]
        )
        growth, turn, *moves = each.reshape(len(own), -1)
        gains = errors.gains * np.exp(growth.clip(-1, 1) + 1j * turn)
        shifts = errors.shifts + sum(moves)
        better = SpokeErrors(
            gains / np.sqrt(np.mean(np.abs(gains) ** 2)),
            errors.slopes + sum(size * line for size, line in zip(rest, lines, strict=False)),
            shifts,
            errors.delays + (rest[-3:] if terms.delays else 0),
        )
        return _Fit(self.centre, better)

    def _least_squares(self, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The real amounts of changes (change, coil, spoke, sample) that best explain the misfit, as the images follow.

        Each spoke has its own amount of each of `own`, and all have one of each of `shared`.
        """
        count, misfit = own.shape[2], self.centre.samples - self._model
        within = np.einsum("pcsn,qcsn->psq", own.conj(), own)[..., None] * np.eye(count)[:, None]
        between = np.einsum("pcsn,qcsn->psq", own.conj(), shared).reshape(len(own) * count, len(shared))
        flat, conjugate = shared.reshape(len(shared), misfit.size), self._matrix.conj()
        normal = np.block([[within.reshape(len(between), -1), between], [between.conj().T, flat.conj() @ flat.T]])
        for coil in range(len(misfit)):
            by_spoke = (own[:, coil, :, None] @ conjugate.reshape(count, -1, conjugate.shape[1])).reshape(
                len(between), -1
            )
            seen = np.concatenate([by_spoke, shared[:, coil].reshape(len(shared), len(conjugate)) @ conjugate])
            normal -= seen.conj() @ self._inverse @ seen.T
        target = np.append(np.einsum("pcsn,csn->ps", own.conj(), misfit), flat.conj() @ misfit.ravel())
        return np.linalg.solve(normal.real + _STEP_DAMPING / count * np.eye(len(normal)), target.real)

    def _waves(self, spokes: Spokes) -> np.ndarray:
        """(sample, pixel)."""
        points = spokes.trajectory[:, spokes.samples // 2 + self.centre.radii].reshape(-1, 2)
        along_x, along_y = np.exp(-2j * np.pi * points.T[..., None] * self.centre.pixels)
        return (along_y[:, :, None] * along_x[:, None]).reshape(len(points), -1) * self.centre.prior


def _refined(fit: _Fit, terms: _Terms) -> _Fit:
    for _ in range(_STEPS):
        better = fit.stepped(terms)
        if not better.cost < _SETTLED * fit.cost:
            return better if better.cost < fit.cost else fit
        fit = better
    return fit
