"""Undoes the hardening of the beam within each energy bin."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.scans.ct_noise import smoothed
from hybrid_recon.scans.materials import MATERIALS, attenuation_table, basis_of

_CALIBRATION_RAYS, _DEGREE, _VALUES_AT_ONCE = 6000, 5, 2**13
_LARGEST_SHARES = (0.8, 0.4, 0.4)  # of a ray's attenuation: bone, iodine and gadolinium


def polychromatic(paths: Tensor, spectra: np.ndarray) -> Tensor:
    """Amounts (material, ...) along each ray, in mm · mg/mL -> the recorded line integrals (energy, ...)."""
    used = spectra.sum(0) > 1e-6 * spectra.sum()
    table = torch.from_numpy(attenuation_table(list(MATERIALS), spectra)[used]).to(paths)
    shares = torch.from_numpy(spectra[:, used] / spectra[:, used].sum(1, keepdims=True)).to(paths)
    parts = [-(shares @ (-table @ rays).exp_()).log_() for rays in paths.flatten(1).split(2**14, 1)]
    return torch.cat(parts, 1).view(-1, *paths.shape[1:])


class Hardening:
    """What each bin's line integrals lose against a beam whose spectrum stays as it is in air.

    As in a calibration with step wedges, a polynomial is fitted from what the bins record to what they lose, on
    simulated rays through mixtures of the materials.

    Args:
        spectra: (energy, keV).
        thickest: the largest line integral to expect, as a mean over the bins.
    """

    def __init__(self, spectra: np.ndarray, thickest: float) -> None:
        recorded, lost = _calibration(spectra, 1.4 * max(thickest, 0.1))
        axes = torch.linalg.svd(recorded, full_matrices=False)[0][:, : len(MATERIALS)].T
        axes = axes / (axes @ recorded).abs().amax(1, keepdim=True).clamp_min(1e-3)
        # Thin objects are to be as right, in proportion, as thick ones.
        weights = 1 / (recorded.mean(0) + 0.1 * recorded.mean())
        terms, lost = weights * _monomials(axes @ recorded), weights * lost
        ridge = 1e-9 * _CALIBRATION_RAYS * torch.eye(len(terms))
        self._axes, self._coefficients = (
            axes.float(),
            torch.linalg.solve(terms @ terms.T + ridge, terms @ lost.T).T.float(),
        )

    def loss(self, sinograms: Sequence[Tensor]) -> Tensor:
        """(energy, view, row, column), from a sinogram for each energy. They are smoothed, so it adds little noise."""
        smooth = torch.stack([smoothed(sinogram) for sinogram in sinograms])
        for rays in smooth.flatten(1).split(_VALUES_AT_ONCE, 1):
            rays.copy_(self._coefficients @ _monomials((self._axes @ rays).clamp_(-1.5, 1.5)))
        return smooth


def _calibration(spectra: np.ndarray, thickest: float) -> tuple[Tensor, Tensor]:
    """What the bins record of random rays, and what hardening takes from that: each (energy, ray)."""
    rng, basis = np.random.default_rng(0), basis_of(list(MATERIALS), spectra)
    others = np.array(_LARGEST_SHARES)[:, None] * rng.random((3, _CALIBRATION_RAYS)) ** 4
    shares = np.concatenate([np.maximum(1 - others.sum(0, keepdims=True), 0), others])
    paths = torch.from_numpy(shares * rng.uniform(0, thickest, _CALIBRATION_RAYS) / basis.mean(0)[:, None])
    recorded = polychromatic(paths, spectra)
    return recorded, torch.from_numpy(basis) @ paths - recorded


def _monomials(x: Tensor) -> Tensor:
    """(term, ray), of degree 1 and up, so that a ray through air stays at zero."""
    terms = newest = list(enumerate(x))
    for _ in range(_DEGREE - 1):
        newest = [(axis, term * x[axis]) for last, term in newest for axis in range(last, len(x))]
        terms = terms + newest
    return torch.stack([term for _, term in terms])
