"""From the raw spokes of a slice to its `Slice`: whitening, coil compression and coil maps."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.slices import Slice
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.espirit import enlarged, espirit, unit_vectors
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.radial.problem import RadialViews, Spokes
from hybrid_recon.operators import Nufft, fftc
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.operators.fourier import resize_centred
from hybrid_recon.solvers import conjugate_gradient

_VIRTUAL_COILS = 8
_CENTRE = 40  # the side of the Cartesian k-space that is fitted to the spokes' centres
_COARSE = 64  # the side of the grid that the maps are found on


@dataclass(frozen=True)
class CalibratedSpokes:
    """One slice, ready to solve.

    Attributes:
        problem: on virtual coils.
        maps: (virtual coil, y, x).
        mixing, unmixing: from the scanner's coils to the virtual ones, and back.
    """

    problem: Slice
    maps: Tensor
    mixing: Tensor
    unmixing: Tensor

    @property
    def scanner_maps(self) -> Tensor:
        """(coil, y, x): what the scanner's own coils see of the problem's image."""
        return mix_coils(self.unmixing, self.maps)


def calibrate_spokes(kspace: Tensor, spokes: Spokes, noise: Tensor | None = None) -> CalibratedSpokes:
    """`kspace` is (coil, spoke, sample) and not all zero, and `noise` is noise-only samples (coil, sample)."""
    spokes, kspace = spokes.folded(kspace)
    whitening = torch.eye(len(kspace), dtype=torch.complex64) if noise is None else whitening_matrix(noise)
    weighted = mix_coils(whitening, kspace / kspace.abs().max()) * spokes.density_weights().sqrt()
    compression = compression_matrix(weighted, _VIRTUAL_COILS)
    mixing = compression @ whitening
    kspace = mix_coils(mixing, kspace)
    maps = _coil_maps(kspace / kspace.abs().max(), spokes)
    views = RadialViews(spokes, maps)
    problem = Slice(views, views.projections(kspace), None)
    return CalibratedSpokes(problem, maps, mixing, torch.linalg.solve(whitening, compression.mH))


def _coil_maps(kspace: Tensor, spokes: Spokes) -> Tensor:
    """ESPIRiT on the centre of k-space, as far out as the spokes cover it densely."""
    size = min(_CENTRE, spokes.side)
    trajectory = spokes.trajectory
    near = torch.from_numpy(np.abs(trajectory).max(-1) < size / 2 - 1) & spokes.sampled
    fourier, weights = Nufft((len(kspace), size, size), trajectory[near.numpy()], 1e-3), spokes.density_weights()[near]
    images = conjugate_gradient(
        lambda x: fourier.H(weights * fourier(x)) + 1e-3 * x, fourier.H(weights * kspace[:, near]), iterations=12
    )
    lines = int(min(np.clip(0.7 * len(spokes.angles_deg), 14, 24), size - 2))
    shape = (min(_COARSE, spokes.side),) * 2
    centre = resize_centred(resize_centred(fftc(images), (lines, lines)), shape)
    found = espirit(centre, resize_centred(torch.ones(lines, lines, dtype=torch.bool), shape))
    return unit_vectors(enlarged(torch.ones_like(centre) if found is None else found.maps[0], (spokes.side,) * 2))


def shading(calibrated: CalibratedSpokes) -> Tensor:
    """(y, x): takes the problem's magnitude to the root-sum-of-squares of the scanner's coils."""
    return root_sum_of_squares(calibrated.scanner_maps)
