"""What a method for Cartesian MRI is handed: one plane of k-space, and the same after calibration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hybrid_recon.core.evidence import along_phase
from hybrid_recon.core.noise import WhiteNoise, white_like
from hybrid_recon.core.problem import Problem, spread
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.espirit import calibration_lines, calibration_region
from hybrid_recon.mri.calibration.noise import noisy_channels
from hybrid_recon.operators import Sense, fftc
from hybrid_recon.operators.coils import plain_image, root_sum_of_squares
from hybrid_recon.solvers import conjugate_gradient

# What the coil model cannot explain acts as noise of this share of bright tissue, even in a noiseless scan.
MODEL_ERROR = 0.002
_LOOSE_STEPS, _UNFOLDING_STEPS = 15, 40
_LEAST_CENTRE = 3  # adjacent lines
_OUTLINE = 0.97  # the eigenvalue of the maps at the edge of the object


@dataclass(frozen=True)
class Plane:
    """One 2D problem of a Cartesian scan. Where whole lines are skipped, they are columns.

    Attributes:
        kspace: centred (coil, row, column), zero where not sampled.
        mask: boolean (row, column).
        reference: k-space like `kspace` to calibrate from in its place.
        sensitivities: known maps (coil, row, column).
        noise: noise-only samples (coil, sample).
        noise_deviation: the known deviation of one complex sample.
        averages: how many measurements each sample of a reference is the mean of.
        guide: an aligned image (row, column) of another contrast, in any unit.
        frame, depth, shifts, transposed: which plane of the scan it is; how far its k-space was rolled to bring the
            peak to the centre; and whether it was then transposed.
    """

    kspace: Tensor
    mask: Tensor
    reference: Plane | None = None
    sensitivities: Tensor | None = None
    noise: Tensor | None = None
    noise_deviation: float | None = None
    averages: float = 1.0
    guide: Tensor | None = None
    depth: int = 0
    shifts: tuple[int, ...] = (0, 0)
    transposed: bool = False
    frame: int = 0

    def turned(self) -> Plane:
        """With its rows and columns exchanged."""
        return replace(
            self,
            kspace=self.kspace.mT.contiguous(),
            mask=self.mask.T.contiguous(),
            reference=self.reference and self.reference.turned(),
            sensitivities=None if self.sensitivities is None else self.sensitivities.mT,
            guide=None if self.guide is None else self.guide.T,
            transposed=not self.transposed,
        )

    def completed_image(self, estimate: Tensor) -> Tensor:
        """The magnitude image (row, column) once the gaps in k-space are filled from an `estimate` of it."""
        return plain_image(self.completed(estimate))

    def completed(self, estimate: Tensor) -> Tensor:
        """That k-space. A channel that is far noisier than the rest keeps only a little of what it measured."""
        measured = self.kspace
        if self.noise is not None and (ratios := noisy_channels(self.noise)).max() > 1:
            measured = estimate + (measured - estimate) / ratios[:, None, None].square()
        return torch.where(self.mask, measured, estimate)


@dataclass(frozen=True)
class SenseProblem(Problem):
    """y = E x + noise, on virtual coils, scaled so that bright tissue is near 1. x is (set, row, column).

    Along any other trajectory x is (1, z, y, x), and `kspace`, `mask` and `maps` differ to match.

    Attributes:
        kspace: y, (virtual coil, row, column).
        mask: boolean (row, column), or (1, column) for whole lines.
        maps: (set, virtual coil, row, column).
        eigenvalues: (set, row, column), near 1 where that set of maps holds signal.
        noise: of y; a number stands for the deviation of one complex sample.
        scale: the size in the scanner's units of 1 in y.
        mixing: (virtual coil, coil), from the scanner's k-space to y.
        unmixing: (coil, virtual coil), the way back.
        guide: an aligned image (row, column) of another contrast, with bright tissue near 1.
        reference: k-space like y that the maps were found from in its place, zero where it was not sampled.
        dephased: whether the phase of some tissue turns too fast for the centre of k-space, so that the maps lack it.
    """

    kspace: Tensor
    mask: Tensor
    maps: Tensor
    eigenvalues: Tensor
    noise: WhiteNoise
    scale: float
    mixing: Tensor
    unmixing: Tensor
    warnings: tuple[str, ...] = ()
    guide: Tensor | None = None
    reference: Tensor | None = None
    dephased: bool = False
    _on_device = ("kspace", "mask", "maps", "eigenvalues", "guide", "reference")

    def __post_init__(self) -> None:
        vars(self)["noise"] = WhiteNoise(self.noise, self.mask)

    @cached_property
    def data(self) -> Tensor:
        return self.kspace

    @cached_property
    def start(self) -> Tensor:
        """The zero-filled images."""
        return self.adjoint_data

    @cached_property
    def operator(self) -> Sense:
        """E."""
        return Sense(self.maps, self.mask)

    @cached_property
    def adjoint_data(self) -> Tensor:
        """Eᴴy."""
        return self.operator.H(self.data)

    @cached_property
    def sampled_fraction(self) -> float:
        return float(self.mask.float().mean())

    @cached_property
    def has_centre(self) -> bool:
        """Whether the middle of k-space was measured, so that the zero-filled image has the object's brightness."""
        mask = self.mask.cpu().expand(self.kspace.shape[1:])
        return bool(mask[len(mask) // 2, mask.shape[1] // 2]) and calibration_lines(mask) >= _LEAST_CENTRE

    @cached_property
    def gain(self) -> Tensor:
        """(row, column) on the CPU: from x's first set to the root-sum-of-squares of the scanner's coils."""
        gain = root_sum_of_squares(mix_coils(self.unmixing / self.scale, self.maps[0].cpu()))
        return torch.where(gain > 0, gain, 1.0) * self.scale

    @property
    def fold_damping(self) -> float:
        """The damping under which `least_squares` parts folded anatomy from the rest without amplifying noise."""
        return self.noise.deviation + MODEL_ERROR

    def require_grid(self, method: str) -> None:
        """For a method that works on the Cartesian k-space of one plane. A problem along a trajectory refuses."""

    def cropped(self, eigenvalue: float) -> SenseProblem:
        """The problem with its maps zeroed below `eigenvalue`, which tells a solver where the object ends."""
        return replace(self, maps=self.maps * (self.eigenvalues >= eigenvalue)[:, None])

    def least_squares(self, start: Tensor, damping: Tensor | float, iterations: int) -> Tensor:
        """Steps toward argmin ‖Ex − y‖² + damping · ‖x − start‖²."""
        gram = self.operator.gram
        return start + conjugate_gradient(
            lambda x: gram(x) + damping * x, self.adjoint_data - gram(start), iterations=iterations
        )

    def unfolded(self) -> Tensor:
        """SENSE within the object's outline. Without the centre of k-space, only that tells its brightness."""
        return self.cropped(_OUTLINE).least_squares(0 * self.start, self.fold_damping**2, _UNFOLDING_STEPS)

    def loosened(self, x: Tensor) -> Tensor:
        """With all that the coils can tell of what `x` leaves unexplained, and the noise that comes with it."""
        return self.least_squares(x, self.fold_damping, _LOOSE_STEPS)

    def predict(self, x: Tensor) -> Tensor:
        """All of the scanner's k-space (coil, row, column) that the images `x` imply, on the CPU."""
        return mix_coils(self.unmixing, fftc((self.maps * x[:, None]).sum(0)).cpu())

    def descent(self, x: Tensor) -> Tensor:
        """Eᴴ(y − Ex). Adding it puts the measured samples back into x."""
        return self.adjoint_data - self.operator.gram(x)

    def pulls(self, x: Tensor, draws: torch.Generator) -> Tensor:
        """The `pull` and the `noise` of an `Evidence` for the magnitude of x's first set, (2, row, column)."""
        deviation = self.noise.deviation + MODEL_ERROR
        pulls = torch.stack([self.descent(x)[0] / deviation, self.operator.H(white_like(self.kspace, draws))[0]])
        return along_phase(x[0], pulls / deviation)

    def withhold(self, share: float) -> tuple[SenseProblem, SenseProblem] | None:
        """Lines, or points. The centre stays, since the coil maps were found from it."""
        sampled = (mask := self.mask.cpu().expand(self.kspace.shape[1:])).clone()
        rows, columns = calibration_region(mask)
        # A partial echo leaves rows empty, and its lines are whole all the same.
        whole_lines = len(as_lines(sampled[sampled.any(1)])) == 1
        sampled[slice(None) if whole_lines else rows, columns] = False
        candidates = sampled.any(0, keepdim=True) if whole_lines else sampled
        if not len(places := candidates.nonzero()):
            return None
        (chosen := torch.zeros_like(candidates))[*places[spread(len(places), share)].T] = True
        masks = (as_lines(mask & each).to(self.mask.device) for each in (~chosen, chosen))
        rest, withheld = (replace(self, kspace=self.kspace * each, mask=each) for each in masks)
        return rest, withheld

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        sampled = self.mask.expand(self.kspace.shape[1:]).cpu()
        yield [each.cpu()[:, sampled] for each in (self.data, *map(self.misfit, images))]


def as_lines(mask: Tensor) -> Tensor:
    """A (row, column) mask as (1, column), if its rows are all alike."""
    return mask[:1] if bool((mask == mask[:1]).all()) else mask
