"""Multi-coil k-space from a magnitude image."""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import coordinates, log_uniform, object_mask, random_field, resample
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.mri.simulate.coils import coil_array, coil_noise
from hybrid_recon.mri.simulate.dressing import MeasuredArray
from hybrid_recon.operators import fftc, ifftc
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.settings import as_count, as_number


@dataclass(frozen=True)
class FullKspace:
    """One fully sampled slice.

    Attributes:
        measured: centred k-space (coil, ky, kx).
        truth: the same without noise, where that is known, and otherwise `measured`.
        noise: noise-only samples (coil, sample), if there are any.
    """

    measured: Tensor
    truth: Tensor
    noise: Tensor | None = None

    def changed(self, plant: Plant) -> "FullKspace":
        """Of the object that `plant` makes of this one, with the same noise."""
        if plant is unchanged:
            return self
        truth = fftc(plant(ifftc(self.truth)[:, None])[:, 0])
        return FullKspace(self.measured + (truth - self.truth) * (self.measured != 0), truth, self.noise)

    def undersampled(self, mask: Tensor) -> Plane:
        """What a scan under a (ky, kx) mask would have measured, as a plane with the axes (kx, ky)."""
        held = self.measured != 0  # A measured scan may be padded with zeros.
        mask = mask & held.any((0, 2))[:, None] & held.any((0, 1))
        return Plane((self.measured * mask).mT.contiguous(), mask.T.contiguous(), noise=self.noise)


def simulate_kspace(
    image: Tensor,
    rng: np.random.Generator,
    *,
    coils: int = 8,
    snr: float = 30.0,
    matrix: tuple[int, int] | None = None,
    fold: float = 0.0,
    refinement: float = 2.0,
    phase: float = 1.0,
    array: MeasuredArray | None = None,
) -> FullKspace:
    """Scans a magnitude image (y, x) with a random phase, coil array and noise correlation.

    Args:
        image: the object, over the whole field of view.
        rng: the source of all randomness.
        coils: the number of channels.
        snr: the object's mean signal over the deviation of one coil's complex noise.
        matrix: the size (ky, kx) of k-space; the image's by default.
        fold: the share of the image's height that lies outside the field of view and wraps into it.
        refinement: how many times finer than `matrix` the object is modelled, so that the data does not come from
            the model that reconstructs it.
        phase: scales the random phase; at 0 the object is real.
        array: a measured one in place of a random one, with at most `coils` channels.
    """
    return simulate_planes(image[None], rng, coils, snr, matrix, fold, refinement, phase, array)[0]


def simulate_planes(
    images: Tensor,
    rng: np.random.Generator,
    coils: int = 8,
    snr: float = 30.0,
    matrix: tuple[int, int] | None = None,
    fold: float = 0.0,
    refinement: float = 2.0,
    phase: float = 1.0,
    array: MeasuredArray | None = None,
    drift: float = 0.0,
) -> list[FullKspace]:
    """As `simulate_kspace`, for echoes or neighbouring planes (plane, y, x) under one array and one level of noise.

    From each to the next, the phase gains `drift` times a second random map.
    """
    coils, snr = as_count("coils", coils), as_number("snr", snr, 1e-3)
    rows, columns = matrix or images.shape[1:]
    seen = round(rows * as_number("refinement", refinement, 1))
    height = round(seen / (1 - as_number("fold", fold, 0, 0.5)))
    fine = resample(images.float(), (height, round(columns * refinement))).clamp_min(0)
    maps, colouring = receivers(fine[0], coils, rng, array)
    draws = [rng, *(deepcopy(rng) for _ in fine[1:])]
    phases = as_number("phase", phase) * torch.stack([image_phase(*pair) for pair in zip(fine, draws, strict=True)])
    if drift:
        phases += drift * torch.arange(len(fine))[:, None, None] * image_phase(fine[0], rng)
    coil_images = _wrap(maps[:, None] * torch.polar(fine, phases), seen)
    shrink = math.sqrt(rows * columns / coil_images[0, 0].numel())
    truth = resize_centred(fftc(coil_images), (rows, columns)) * shrink * _realign((rows, columns), coil_images.shape)

    inside = _wrap(object_mask(fine[0]), seen)
    signal = float(torch.linalg.vector_norm(coil_images[:, 0, ::4, ::4], dim=0)[inside[::4, ::4]].mean().nan_to_num())
    added, alone = coil_noise(truth.shape, signal / snr, rng, colouring)
    return [FullKspace(own + noise, own, alone) for own, noise in zip(truth.unbind(1), added.unbind(1), strict=True)]


def receivers(
    image: Tensor, coils: int, rng: np.random.Generator, array: MeasuredArray | None
) -> tuple[Tensor, Tensor | None]:
    """Sensitivities (coil, y, x) around a magnitude image (y, x), and the colouring of a measured array's noise."""
    if array is None:
        return coil_array(image, coils, rng), None
    array = array.with_coils(coils)
    return array.around(image, rng), array.colouring


def image_phase(image: Tensor, rng: np.random.Generator) -> Tensor:
    """A random phase map (y, x) in radians for a magnitude image.

    It always has a ramp (an echo off centre) and a smooth part (the main field). Often it also has a rough part, a
    part that follows tissue (fat, flow) and local bends (susceptibility).
    """
    y, x = coordinates(image.shape)
    phase = rng.normal(0, 1.5) * y + rng.normal(0, 2.0) * x + rng.uniform(0.1, 1.2) * random_field(image.shape, 4, rng)
    phase += log_uniform(rng, 0.02, 0.5) * random_field(image.shape, int(rng.integers(8, 20)), rng)
    if rng.random() < 0.5:
        phase += log_uniform(rng, 0.02, 0.25) * random_field(image.shape, int(rng.integers(24, 96)), rng)
    if rng.random() < 0.6:
        level = image / (float(np.quantile(image[::4, ::4].numpy(), 0.99)) or 1.0)
        tissue = torch.sigmoid((level - rng.uniform(0.15, 0.9)) * rng.uniform(5, 25))
        patches = torch.sigmoid(4 * random_field(image.shape, 6, rng) + rng.uniform(-3, 4))
        phase += rng.choice([-1, 1]) * log_uniform(rng, 0.1, 3.0) * tissue * patches
    for _ in range(rng.poisson(1.5)):
        distance = (y - rng.uniform(-0.8, 0.8)).square() + (x - rng.uniform(-0.8, 0.8)).square()
        phase += rng.normal(0, 1.5) / (1 + distance / log_uniform(rng, 0.03, 0.2) ** 2) ** 1.5
    return phase


def _wrap(images: Tensor, rows: int) -> Tensor:
    """Folds (..., y, x) into its central `rows`."""
    above = (images.shape[-2] - rows) // 2
    below = images.shape[-2] - rows - above
    folded = images[..., above : above + rows, :].clone()
    folded[..., rows - above :, :] += images[..., :above, :]
    folded[..., :below, :] += images[..., above + rows :, :]
    return folded


def _realign(matrix: tuple[int, int], fine_shape: tuple[int, ...]) -> Tensor:
    """The phase ramp (ky, kx) that undoes the part-pixel shift between the origins of the two grids."""
    ramps = []
    for coarse, fine in zip(matrix, fine_shape[-2:], strict=True):
        shift = (coarse // 2 + 0.5) / coarse - (fine // 2 + 0.5) / fine
        ramps.append(torch.exp(2j * math.pi * shift * (torch.arange(coarse) - coarse // 2)))
    return torch.outer(*ramps)
