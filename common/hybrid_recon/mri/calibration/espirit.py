"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al. 2014)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_recon.mri.calibration.noise import noise_from_spectrum
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.operators.fourier import resize_centred

MIN_CALIBRATION_LINES = 5
_MAX_CALIBRATION_LINES = 32
_KERNEL = 6
_POWER_STEPS = 16
_PROBE_STEP = 4  # in pixels, over which the eigenvalues of so small a kernel hardly change


@dataclass(frozen=True)
class Sensitivities:
    """Coil maps of one plane.

    Attributes:
        maps: (set, coil, row, column), orthonormal at each pixel.
        eigenvalues: (set, row, column), near 1 where that set explains the data.
        noise: an upper estimate of the noise deviation of a complex sample; infinite if there is none.
    """

    maps: Tensor
    eigenvalues: Tensor
    noise: float = math.inf


def calibration_region(mask: Tensor) -> tuple[slice, slice]:
    """The sampled rectangle about the centre of a (row, column) mask, at most 32 a side. Stray gaps are tolerated."""
    low = [size // 2 for size in mask.shape]
    high = [start + 1 for start in low]
    sampled = mask.numpy()
    growing = True
    while growing:
        growing = False
        for axis, downward in ((0, True), (0, False), (1, True), (1, False)):
            line = low[axis] - 1 if downward else high[axis]
            if not 0 <= line < mask.shape[axis] or high[axis] - low[axis] == _MAX_CALIBRATION_LINES:
                continue
            edge = sampled.take(line, axis)[low[1 - axis] : high[1 - axis]]
            if edge.mean() >= 0.9:
                low[axis], high[axis] = min(low[axis], line), max(high[axis], line + 1)
                growing = True
    return slice(low[0], high[0]), slice(low[1], high[1])


def calibration_lines(mask: Tensor) -> int:
    """The shorter side of the sampled block at the centre of a (row, column) mask."""
    return min(span.stop - span.start for span in calibration_region(mask))


def low_resolution_images(kspace: Tensor, region: tuple[slice, slice]) -> Tensor:
    """Coil images (coil, row, column) from `region` of k-space alone, tapered about the centre against ringing."""
    waves = []
    for size, span in zip(kspace.shape[-2:], region, strict=True):
        reach = max(size // 2 - span.start, span.stop - 1 - size // 2) + 1
        index = torch.arange(size, dtype=torch.float64) - size // 2
        taper = torch.cos(math.pi / 2 * index[span] / reach) / math.sqrt(size)
        waves.append(
            (taper * torch.exp(2j * math.pi / size * index.outer(index[span]))).to(kspace.device, kspace.dtype)
        )
    return waves[0] @ kspace[..., *region] @ waves[1].T


def unit_vectors(coil_images: Tensor) -> Tensor:
    """Scales (coil, row, column) to unit norm at each pixel; where all coils are zero, they share equally."""
    norm = root_sum_of_squares(coil_images)
    return torch.where(norm > 0, coil_images / norm, len(coil_images) ** -0.5)


def enlarged(maps: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Linear interpolation of periodic (..., row, column), with the origin at n // 2 on both grids."""
    matrices = []
    for size, side in zip(maps.shape[-2:], shape, strict=True):
        places = (torch.arange(side) - side // 2) * size / side + size // 2
        distances = (places[:, None] - torch.arange(size) + size / 2) % size - size / 2
        matrices.append((1 - distances.abs()).clamp_min(0).to(maps.dtype))
    return maps if maps.shape[-2:] == shape else matrices[0] @ maps @ matrices[1].T


def espirit(
    kspace: Tensor,
    mask: Tensor,
    *,
    sets: int = 1,
    threshold: float = 0.02,
    worth_more: Callable[[Tensor], bool] | None = None,
) -> Sensitivities | None:
    """ESPIRiT maps from centred k-space (coil, row, column) and its boolean mask (row, column), both on the CPU.

    The first set carries the phase of the low-resolution image, so the image under it is nearly real. The maps are
    not cropped. Kernels weaker than `threshold` times the strongest, or than the noise, are dropped. Returns None
    when the centre has too few lines. `worth_more` is shown the eigenvalues (set, row, column) of a sample of the
    pixels, and may decline all sets but the first.
    """
    region = calibration_region(mask)
    lines = [span.stop - span.start for span in region]
    if min(lines) < MIN_CALIBRATION_LINES:
        return None
    kernel = (min(_KERNEL, (lines[0] + 1) // 2), min(_KERNEL, (lines[1] + 1) // 2))
    complete = _patches(mask[None, *region], kernel).all(1)
    # Double precision: the noise floor lies some 1e7 below the largest eigenvalue.
    patches = _patches(kspace[:, *region], kernel)[complete].to(torch.complex128)
    if not patches.any():
        return None
    # A narrow centre holds the object's outer parts only in its weakest kernels.
    kernels, noise = _signal_kernels(patches, threshold * min(min(lines) / 20, 1) ** 2)

    coils, rows, columns = kspace.shape
    correlation = _correlate(kernels.T.reshape(-1, coils, *kernel))
    terms = torch.einsum("cdab,ar->rcdb", correlation, _waves(kernel[0], rows)).contiguous()
    first_guess = unit_vectors(low_resolution_images(kspace, region)).to(torch.complex64)
    other_guesses = torch.eye(coils, dtype=torch.complex64)[1:sets, :, None, None].expand(-1, -1, rows, columns)
    guesses, waves = [first_guess[None], other_guesses], _waves(kernel[1], columns)
    from hybrid_recon.mri.calibration._eigenmaps import refine_eigenvectors  # Reading a scan needs no Numba.

    if sets > 1 and worth_more is not None:
        few = slice(None, None, _PROBE_STEP)
        probe = torch.cat([guess[..., few, few] for guess in guesses]).contiguous()
        if not worth_more(refine_eigenvectors(terms[few], waves[:, few], probe, _POWER_STEPS)):
            guesses.pop()
    maps = torch.cat(guesses).contiguous()
    return Sensitivities(maps, refine_eigenvectors(terms, waves, maps, _POWER_STEPS), noise)


def _patches(block: Tensor, kernel: tuple[int, int]) -> Tensor:
    """The calibration matrix: (patch, coil · kernel rows · kernel columns)."""
    return block.unfold(1, kernel[0], 1).unfold(2, kernel[1], 1).permute(1, 2, 0, 3, 4).flatten(2).flatten(0, 1)


def _signal_kernels(patches: Tensor, threshold: float) -> tuple[Tensor, float]:
    """Orthonormal columns that span the patches' signal, and the noise deviation that the rest implies."""
    count, length = patches.shape
    tall = count >= length
    energies, vectors = torch.linalg.eigh(patches.T @ patches.conj() if tall else patches.conj() @ patches.T)
    noise = noise_from_spectrum(energies, max(count, length))
    noise_edge = (noise * (math.sqrt(count) + math.sqrt(length))) ** 2
    # Where there is no null space, as with one coil, signal passes for noise: hence the cap.
    kept = energies >= max(threshold**2 * energies[-1], min(noise_edge, 0.01 * energies[-1]))
    kernels = vectors[:, kept] if tall else patches.T @ vectors[:, kept] / energies[kept].sqrt()
    return kernels.to(torch.complex64), noise


def _correlate(kernels: Tensor) -> Tensor:
    """Kernels (kernel, coil, a, b) -> their summed cross-correlations (coil, coil, lag a, lag b)."""
    height, width = kernels.shape[-2:]
    spectra = torch.fft.fft2(resize_centred(kernels, (2 * height - 1, 2 * width - 1)))
    products = torch.einsum("kcab,kdab->cdab", spectra, spectra.conj())
    return torch.fft.fftshift(torch.fft.ifft2(products), (-2, -1)) / (height * width)


def _waves(kernel: int, size: int) -> Tensor:
    """exp(2πi · lag · position / size), as (lag, position)."""
    return torch.exp(
        2j * math.pi / size * torch.outer(torch.arange(1 - kernel, kernel), torch.arange(size) - size // 2)
    )
