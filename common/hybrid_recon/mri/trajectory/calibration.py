"""From a block of raw samples to its problem: whitening, coil compression, maps, scale and noise level."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.caution import Caution
from hybrid_recon.core.noise import WhiteNoise
from hybrid_recon.mri.calibration.cartesian import bright_tissue
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.espirit import enlarged, espirit, unit_vectors
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.trajectory.block import Block
from hybrid_recon.mri.trajectory.problem import TrajectoryProblem, volume_rss
from hybrid_recon.operators import Nufft, fftc, ifftc
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.operators.toeplitz import Toeplitz
from hybrid_recon.operators.trajectory import Trajectory, density_weights
from hybrid_recon.solvers import conjugate_gradient

CENTRE = 36  # the side of the Cartesian k-space that is fitted to the middle of the samples
_FEWEST_LINES, _MOST_LINES, _ENOUGH_LINES = 12, 28, 20
_COVERED = 0.55  # of the density of a full scan, in the emptiest tenth of a ring of k-space
_COARSE, _FEW_PLANES = 64, 4  # The maps of more planes are found on a grid of this side.
_SPARSE_CENTRE = Caution(
    "The centre of k-space is undersampled, so the coil maps are rough and aliasing may remain. Add a calibration scan."
)


def calibrate(
    block: Block, trajectory: Trajectory, noise: Tensor | None, virtual_coils: int, series: Callable[[], Block]
) -> TrajectoryProblem:
    """`series` gives the samples of all of the block's frames, for one whose own centre is sparse."""
    whitening = torch.eye(len(block.kspace), dtype=torch.complex64) if noise is None else whitening_matrix(noise)
    first_scale = float(block.kspace.abs().max())
    whitened = mix_coils(whitening, block.kspace / first_scale)
    compression = compression_matrix(whitened * trajectory.weights.sqrt(), virtual_coils)
    kspace = mix_coils(compression, whitened)
    deviation = _noise_level(kspace, block.points / block.shape[: -block.points.shape[1] - 1 : -1])
    scale = bright_tissue(volume_rss(trajectory.gridded(kspace)), at_least=5 * deviation)
    mixing, warnings = compression @ whitening / (scale * first_scale), tuple[str, ...]()

    if block.reference is not None:
        reference = mix_coils(mixing, block.reference.transpose(0, 1)).transpose(0, 1)
    else:
        source = block
        if (lines := dense_lines(block)) < _ENOUGH_LINES and (whole := series()) is not block:
            source, lines = whole, dense_lines(whole)
        warnings = (_SPARSE_CENTRE,) * (lines < _FEWEST_LINES / 2 and len(kspace) > 1)
        reference = fitted_centre(source, mixing, max(lines, _FEWEST_LINES))
    maps, eigenvalues = _maps(reference, block.plane)
    unmixing = torch.linalg.solve(whitening, compression.mH) * scale * first_scale
    known = WhiteNoise(deviation * trajectory.noise_share / scale), scale * first_scale, mixing, unmixing, warnings
    everywhere = torch.ones(1, dtype=torch.bool)
    return TrajectoryProblem(
        kspace / scale, everywhere, maps, eigenvalues, *known, trajectory=trajectory, readouts=block.readouts
    )


def central(block: Block) -> tuple[Block, tuple[int, ...]]:
    """The samples near the centre of k-space, and the shape of the small image that they encode."""
    shape = tuple(min(size, CENTRE) for size in block.shape[-block.points.shape[1] :])
    return block.only((np.abs(block.points) <= np.array(shape[::-1]) / 2 - 0.5).all(1)), shape


def dense_lines(block: Block) -> int:
    """The width of the middle of k-space in which the samples leave no gaps."""
    near, shape = central(block)
    if not len(near.points):
        return 0
    # The gram of a full scan passes each frequency whole.
    gram = Toeplitz(shape, near.points, density_weights(shape, near.points))
    waves = torch.randn(4, *shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).sgn()
    axes = tuple(range(-len(shape), 0))
    passed = (fftc(gram(ifftc(waves, axes)), axes) * waves.conj()).real.mean(0).numpy()
    rings = np.linalg.norm(np.indices(shape).T - np.array(shape) // 2, axis=-1).T.round()
    for ring in range(1, _MOST_LINES // 2):
        if not (rings == ring).any() or np.quantile(passed[rings == ring], 0.1) < _COVERED:
            return 2 * ring
    return _MOST_LINES


def fitted_centre(block: Block, mixing: Tensor, lines: int) -> Tensor:
    """Cartesian k-space (z, coil, ky, kx) of each slice, on the coils of `mixing`, at most `lines` wide."""
    near, shape = central(block)
    weights, kspace = density_weights(shape, near.points), mix_coils(mixing, near.kspace)
    gram, target = (
        Toeplitz(shape, near.points, weights),
        Nufft((len(kspace), *shape), near.points, 1e-4).H(weights * kspace),
    )
    images = conjugate_gradient(lambda x: gram(x) + 1e-3 * x, target, iterations=15)
    centre = resize_centred(
        fftc(images, tuple(range(-len(shape), 0))), [min(lines, size - 2) if size > 8 else size for size in shape]
    )
    if len(shape) == 2:
        return centre[None]
    taper = torch.cos(math.pi * (torch.arange(depth := centre.shape[1]) - depth // 2) / (depth + 2))[:, None, None]
    return ifftc(resize_centred(centre * taper, (len(block.slices), *centre.shape[2:])), (1,)).transpose(0, 1)


def _maps(reference: Tensor, plane: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """(1, coil, z, y, x) and their eigenvalues (1, z, y, x), by ESPIRiT in each slice."""
    shape = plane if len(reference) <= _FEW_PLANES else (min(plane[0], _COARSE), min(plane[1], _COARSE))
    maps, eigenvalues = [], []
    for kspace in resize_centred(reference, shape):
        found = espirit(kspace, (kspace != 0).any(0))
        own, values = (
            (torch.ones_like(kspace), torch.ones(1, *shape)) if found is None else (found.maps[0], found.eigenvalues)
        )
        maps.append(unit_vectors(enlarged(own, plane)))
        eigenvalues.append(enlarged(values, plane))
    return torch.stack(maps, 1)[None], torch.stack(eigenvalues, 1)


def _noise_level(kspace: Tensor, frequencies: np.ndarray) -> float:
    """An upper estimate from the outermost samples, in the half of the coils' mixtures that has least signal."""
    radii = np.linalg.norm(frequencies[:, :2], axis=1)
    outer = kspace[:, torch.from_numpy(radii >= np.quantile(radii, 0.9))]
    modes = torch.linalg.eigh(outer @ outer.mH)[1]
    variances = (modes.mH @ outer).abs().square().median(1).values / math.log(2)
    return math.sqrt(min(variances.mean(), variances.quantile(0.5)))
