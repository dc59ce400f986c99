"""Virtual coils: linear mixtures of a scanner's receive channels."""

from __future__ import annotations

import torch
from torch import Tensor


def mix_coils(matrix: Tensor, coil_data: Tensor) -> Tensor:
    """Applies (new coil, coil) to (coil, ...)."""
    return torch.tensordot(matrix, coil_data, dims=1)


def compression_matrix(kspace: Tensor, coils: int) -> Tensor:
    """Up to `coils` orthonormal rows (virtual coil, coil) that keep the most energy of (coil, ...).

    Empty channels are dropped, and so are those past the twelfth that together hold under 0.05% of the energy.
    """
    samples = kspace.flatten(1).to(torch.complex128)
    energies, modes = torch.linalg.eigh(samples @ samples.mH)
    needed = int((energies.cumsum(0) > 5e-4 * energies.sum()).sum())
    kept = min(coils, max(needed, 12), int((energies >= 1e-10 * energies[-1]).sum()))
    modes = modes.flip(1)[:, :kept]
    # An eigenvector's phase is arbitrary; fixing it makes the result independent of the data's scale.
    modes = modes * modes.gather(0, modes.abs().argmax(0, keepdim=True)).sgn().conj()
    return modes.mH.resolve_conj().to(torch.complex64)
