"""One slice, seen as a sinogram. CT and radial MRI both take this form, so the same methods solve both."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.crosstalk import Crosstalk, SpreadNoise
from hybrid_recon.core.noise import WhiteNoise, white_like
from hybrid_recon.core.problem import Problem, spread
from hybrid_recon.operators import LinearOperator
from hybrid_recon.solvers import conjugate_gradient, fista, largest_eigenvalue, total_variation

# The default weight of TV, as a multiple of the noise, and at the least.
_TV_PER_NOISE, _LEAST_TV = 0.5, 0.001
_FEWEST_VIEWS = 4  # to withhold one of
_DENSE_STEP_DEG = 256.0  # divided by the image's side, so 1° at 256 pixels


class Views(ABC):
    """How an image (z, y, x) is seen, as a sinogram (view, channel, column). A channel is a detector row or a coil.

    Attributes:
        angles_deg: of each view, ascending within one turn.
        parallel: whether a view, mirrored, is also the view from the opposite side.
        side: the image's longer side, in pixels.
        start_steps: how many steps of `Slice.invert` make a fair first image.
    """

    angles_deg: np.ndarray
    parallel: bool
    side: int
    start_steps: int

    @property
    @abstractmethod
    def operator(self) -> LinearOperator:
        """A."""

    @abstractmethod
    def fbp(self, sinogram: Tensor, window: str = "ram-lak") -> Tensor:
        """Filtered back-projection; for MRI that is gridding."""

    @abstractmethod
    def balance(self, sinogram: Tensor) -> Tensor:
        """P: a ramp that levels off where views stop overlapping, so that AᴴPA is near 1 on all that they measure."""

    @abstractmethod
    def mirror(self, sinogram: Tensor) -> Tensor:
        """The columns reflected in the axis of rotation."""

    @abstractmethod
    def at(self, angles_deg: np.ndarray) -> Views:
        """The same scanner with other views."""

    @abstractmethod
    def subset(self, views: np.ndarray) -> Views:
        """Only those."""

    @abstractmethod
    def pulls(self, problem: Slice, misfit: Tensor, draws: torch.Generator) -> Tensor:
        """The `pull` and the `noise` of an `Evidence`, (2, z, y, x)."""

    def excuses(self, sinogram: Tensor) -> Iterable[Tensor]:
        """Misfits to it that a sound image may have."""
        return ()

    def to(self, device: torch.device | str) -> Views:
        return self

    def gram(self, x: Tensor) -> Tensor:
        """AᴴPA x."""
        return self.operator.H(self.balance(self.operator(x)))


@dataclass(frozen=True)
class Slice(Problem):
    """Find x with A x = `sinogram`. The slices of a cone beam cannot be parted, so there x is a volume.

    Attributes:
        sinogram: (view, channel, column), with any gaps filled from their neighbours.
        measured: false in those gaps; None if there are none.
        water: the value of water in x, where that is known.
        crosstalk: of the detector, which has blurred the sinogram and its noise.
        hidden_noise: by what factor the sinogram's finest detail understates its noise.
    """

    views: Views
    sinogram: Tensor
    measured: Tensor | None
    water: float | None = field(default=None, kw_only=True)
    crosstalk: Crosstalk | None = field(default=None, kw_only=True)
    hidden_noise: float = field(default=1.0, kw_only=True)
    _on_device: ClassVar[tuple[str, ...]] = ("views", "sinogram", "measured")

    @cached_property
    def operator(self) -> LinearOperator:
        return self.crosstalk.after(self.views.operator) if self.crosstalk else self.views.operator

    @property
    def whitened(self) -> Slice:
        """The same problem with the crosstalk undone, so that the noise of its rays is independent."""
        if not (crosstalk := self.crosstalk):
            return self
        sinogram = crosstalk.undone(self.sinogram)
        return Slice(self.views, sinogram, self.measured, water=self.water, hidden_noise=crosstalk.hidden_noise(1))

    @cached_property
    def data(self) -> Tensor:
        return self.sinogram

    @cached_property
    def noise(self) -> WhiteNoise | SpreadNoise:
        if self.crosstalk:
            return SpreadNoise(self.whitened.noise, self.crosstalk)
        return WhiteNoise(self.hidden_noise * math.sqrt(self.noise_variance() / self.sinogram.numel()), self.measured)

    @cached_property
    def start(self) -> Tensor:
        """FBP, or gridding."""
        return self.views.fbp(self.sinogram)

    def with_views(self, views: np.ndarray) -> Self:
        measured = None if self.measured is None else self.measured[views]
        return replace(self, views=self.views.subset(views), sinogram=self.sinogram[views], measured=measured)

    def withhold(self, share: float) -> tuple[Slice, Slice] | None:
        """Whole views."""
        if (count := len(self.sinogram)) < _FEWEST_VIEWS:
            return None
        own = Slice(self.views, self.sinogram, self.measured, water=self.water, crosstalk=self.crosstalk)
        withheld = spread(count, share)
        return own.with_views(np.setdiff1d(np.arange(count), withheld)), own.with_views(withheld)

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        yield [as_image_error(each) for each in (self.data, *map(self.misfit, images))]

    def normalised(self) -> SliceProblem:
        """The same, `whitened`, and divided by the 99th percentile of a first image."""
        if self.crosstalk:
            return self.whitened.normalised()
        peak = float(self.sinogram.abs().max()) or 1.0
        start = replace(self, measured=None).invert(self.sinogram / peak, self.views.start_steps)
        values = start.abs().flatten()
        percentile = float(values.kthvalue(math.ceil(0.99 * len(values))).values)
        # An object under a hundredth of the image leaves the percentile in the background.
        level = max(percentile, float(values.square().sum() / values.sum().clamp_min(1e-30))) or 1.0
        sinogram = self.sinogram / peak / level
        scale = peak * level
        noise = WhiteNoise(self.noise.deviation / scale, self.measured, self._noise_in_image(sinogram))
        water = self.water and self.water / scale
        return SliceProblem(self.views, sinogram, self.measured, start / level, scale, noise, water=water)

    def least_tv(self, iterations: int, weight: float | None = None) -> Tensor:
        """argmin ½‖Ax − y‖² + λ TV(x) once `normalised`, with a real x ≥ 0. By default λ follows the noise."""
        problem = self.normalised()
        weight = max(_TV_PER_NOISE * problem.noise.in_image, _LEAST_TV) if weight is None else weight
        penalty = total_variation(weight, non_negative=not problem.start.is_complex())
        target, step = problem.backproject(problem.sinogram), 0.9 / largest_eigenvalue(problem.gram, problem.start)
        return fista(problem.gram, target, penalty, problem.start, iterations=iterations, step=step) * problem.scale

    def misfit(self, x: Tensor) -> Tensor:
        """The data less A x, where it was measured."""
        return self._masked(self.sinogram - self.operator(x))

    def noise_variance(self) -> float:
        """Summed over the sinogram. It is read from the finest detail along the columns, so it errs upward."""
        power = torch.fft.fft(self.sinogram, norm="ortho").abs().double().square()
        sampled = (power > 1e-12 * power.amax(-1, keepdim=True)).any(1).any(0)  # A readout may be padded with zeros.
        finest = (torch.fft.fftfreq(len(sampled)).abs().to(power.device) * sampled).topk(len(sampled) // 8 + 1).indices
        # The median of an exponential variable is ln 2 of its mean.
        return (
            float(power[..., finest].transpose(0, 1).flatten(1).median(1).values.mean()) / math.log(2) * power.numel()
        )

    def backproject(self, sinogram: Tensor) -> Tensor:
        """AᴴP, of what was measured."""
        return self.views.operator.H(self._masked(self.views.balance(self._masked(sinogram))))

    def gram(self, x: Tensor) -> Tensor:
        """AᴴPA x, over what was measured."""
        return self.views.gram(x) if self.measured is None else self.backproject(self.views.operator(x))

    def invert(self, sinogram: Tensor, steps: int, damping: float = 0.0) -> Tensor:
        """Steps of conjugate gradients from zero on ‖Ax − sinogram‖²_P + damping · ‖x‖²."""
        target = self.backproject(sinogram)
        return conjugate_gradient(lambda x: torch.add(self.gram(x), x, alpha=damping), target, iterations=steps)

    def upsampled(self) -> Slice:
        """With the gaps between views filled by linear interpolation in angle. A missing wedge stays empty."""
        angles, sinogram = self.views.angles_deg, self.sinogram
        half_turn = self.views.parallel and np.ptp(angles) < 180
        angles = np.append(angles, angles[0] + (180 if half_turn else 360))
        sinogram = torch.cat([sinogram, self.views.mirror(sinogram[:1]) if half_turn else sinogram[:1]])
        gaps = np.diff(angles)
        counts = np.maximum(np.rint(gaps * self.views.side / _DENSE_STEP_DEG), 1).astype(int)
        if len(gaps) > 1 and gaps.max() > 2.5 * np.sort(gaps)[-2]:
            counts[gaps.argmax()] = 1
        before = np.repeat(np.arange(len(gaps)), counts)
        share = np.concatenate([np.arange(count) / count for count in counts])
        weight = torch.from_numpy(share).to(sinogram)[:, None, None]
        filled = torch.lerp(sinogram[before], sinogram[before + 1], weight)
        return Slice(self.views.at(angles[before] + share * gaps[before]), filled, None)

    def _noise_in_image(self, sinogram: Tensor) -> float:
        """From the roughness along the columns, within the object's shadow; the median passes over its edges."""
        roughness, brightness = sinogram.diff(2).abs(), sinogram[..., 1:-1].abs()
        gain = self.backproject(white := white_like(sinogram)).std() / white.diff(2).abs().median()
        return self.hidden_noise * float(gain * roughness[brightness >= brightness.mean()].median().nan_to_num())

    def _masked(self, sinogram: Tensor) -> Tensor:
        return sinogram if self.measured is None else sinogram * self.measured


@dataclass(frozen=True)
class SliceProblem(Slice):
    """A slice in which bright tissue is near 1; `scale` · x is in the scan's own units.

    Attributes:
        start: the image (z, y, x) of least energy that about explains the data.
        noise: its `in_image` is an upper estimate of the deviation that noise gives that image.
    """

    start: Tensor = field()
    scale: float = field()
    noise: WhiteNoise = field()
    _on_device = (*Slice._on_device, "start")


def as_image_error(sinogram: Tensor) -> Tensor:
    """Filtered along its columns by the root of the ramp, so that its norm weighs detail as the image's does."""
    ramp = torch.fft.fftfreq(sinogram.shape[-1], device=sinogram.device).abs()
    return torch.fft.fft(sinogram, norm="ortho") * ramp.sqrt()


def turn_order(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts views round the circle from the end of their widest gap, and their angles in it."""
    order = np.argsort(angles_deg % 360, kind="stable")
    folded = angles_deg[order] % 360
    first = int(np.diff(folded, prepend=folded[-1] - 360).round(6).argmax())
    return np.roll(order, -first), np.concatenate([folded[first:], folded[:first] + 360])
