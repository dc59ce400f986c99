"""The hardening of the beam within each energy bin: its model, and how much of each line integral it takes."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.ct.calibration.materials import MATERIALS, attenuation_table, basis_of, separable

_RAYS_AT_ONCE, _TISSUE_STEPS, _NEWTON_STEPS = 2**12, 2, 2
_AGENT_BLUR = (0.5, 1.5, 0.8)  # in views, rows and columns; more would thin the agent in a small vial


class _Beam:
    """Rays through `materials`. Paths are (ray, material), in units that attenuate the average bin by one."""

    def __init__(self, spectra: np.ndarray, materials: list[str]) -> None:
        shares, basis = spectra / spectra.sum(1, keepdims=True), basis_of(materials, spectra)
        used, self.units = shares.max(0) > 1e-6, torch.from_numpy(basis.mean(0)).float()
        self.basis = torch.from_numpy(basis).float() / self.units
        self._table = torch.from_numpy(attenuation_table(materials, spectra)[used]).float() / self.units
        self._shares = torch.from_numpy(shares[:, used] / shares[:, used].sum(1, keepdims=True)).float().T
        self._moments = (self._shares[:, :, None] * self._table[:, None]).flatten(1)

    def record(self, paths: Tensor) -> Tensor:
        """Line integrals (ray, energy)."""
        return -(_transmission(paths @ -self._table.T) @ self._shares).log_()

    def linearise(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Of paths (material, ray): line integrals (energy, ray), and their derivatives (energy, material, ray).

        With the rays last, each step of their small systems of equations is one operation on long rows.
        """
        transmission = _transmission(-self._table @ paths)
        passed = self._shares.T @ transmission
        slopes = (self._moments.T @ transmission).view(len(passed), *paths.shape)
        return -passed.log(), slopes.div_(passed[:, None])


def _transmission(exponents: Tensor) -> Tensor:
    # Noise makes some paths negative, which the softest photons would turn into an overflow.
    return exponents.clamp_(-60, 2).exp_()


def polychromatic(paths: Tensor, spectra: np.ndarray) -> Tensor:
    """Amounts (material, ...) along each ray, in mm · mg/mL -> the recorded line integrals (energy, ...)."""
    beam = _Beam(spectra, list(MATERIALS))
    parts = [beam.record(rays * beam.units) for rays in paths.flatten(1).T.split(_RAYS_AT_ONCE)]
    return torch.cat(parts).T.reshape(-1, *paths.shape[1:])


def hardening_loss(sinograms: Tensor, variances: Tensor, spectra: np.ndarray, expected: Sequence[str] = ()) -> Tensor:
    """What line integrals (energy, view, row, column) lack against a beam whose spectra stayed as they are in air.

    Each ray is split into the materials that the bins can tell apart, by Gauss-Newton steps. Contrast agents come out
    of that with much noise, which would bias the loss, so each step smooths them and refits water and bone to match.
    The agents are the usual ones, unless others are among the `expected` materials.
    """
    names = list(MATERIALS if set(expected) <= set(MATERIALS) else dict.fromkeys(["water", "bone", *expected]))
    beam = _Beam(spectra, [names[index] for index in separable(basis_of(names, spectra))])
    data, variances = sinograms.flatten(1), variances.flatten(1)
    paths = data.new_zeros(len(beam.units), data.shape[1])
    paths[0] = data.mean(0)
    most = paths[0].abs() + 0.1  # One wild ray must not spoil its neighbours.
    tissue, agents = paths[:2], paths[2:]
    trade = data.new_empty(len(tissue), *agents.shape)
    chunks = [slice(first, first + _RAYS_AT_ONCE) for first in range(0, data.shape[1], _RAYS_AT_ONCE)]

    def newton_step(rays: slice, free: Tensor) -> tuple[Tensor, Tensor]:
        recorded, slopes = beam.linearise(paths[:, rays])
        weights = variances[:, rays].amin(0) / variances[:, rays]
        misfit = (data[:, rays] - recorded)[:, None]
        free[:, rays] += _least_squares(slopes[:, : len(free)], misfit, weights)[:, 0]
        return slopes, weights

    for rays in chunks * _TISSUE_STEPS:
        newton_step(rays, tissue)
    for _ in range(_NEWTON_STEPS):
        for rays in chunks:
            slopes, weights = newton_step(rays, paths)
            trade[..., rays] = _least_squares(slopes[:, :2], slopes[:, 2:], weights)
        for agent, exchange in zip(agents, trade.unbind(1), strict=True):
            roughness = agent - _blurred(agent.nan_to_num().clamp(-most, most).reshape(sinograms.shape[1:])).flatten()
            agent -= roughness
            tissue += exchange * roughness
    loss = torch.cat([beam.basis @ paths[:, rays] - beam.record(paths[:, rays].T).T for rays in chunks], 1)
    return torch.minimum(loss.nan_to_num_().clamp_min_(0), data.abs()).reshape(sinograms.shape)


def hardened(added: Tensor, sinograms: Tensor, spectra: np.ndarray) -> Tensor:
    """What is recorded of a little more attenuation, if water has hardened each ray's beam. Axes are as above."""
    beam = _Beam(spectra, ["water"])
    recorded, slopes = beam.linearise(torch.linspace(0, 20, 200)[None])
    tables = zip(sinograms.numpy(), recorded.numpy(), (slopes[:, 0] / beam.basis).numpy(), strict=True)
    return added * torch.stack([torch.from_numpy(np.interp(*each)).float() for each in tables])


def _blurred(sinogram: Tensor) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(sinogram.numpy(), _AGENT_BLUR, mode="nearest"))


def _least_squares(matrices: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """(energy, unknown, ray) and (energy, target, ray) -> (unknown, target, ray), with `weights` (energy, ray)."""
    unknowns, both = matrices.shape[1], torch.cat([matrices, targets], 1)
    system = both.new_zeros(unknowns, *both.shape[1:])
    for row, weight in zip(both, weights, strict=True):
        system.addcmul_((row[:unknowns] * weight)[:, None], row)
    system.diagonal().add_(1e-5)  # for rays in which some bins have run out of photons
    for pivot in range(unknowns):  # Gauss-Jordan; a positive definite system needs no exchange of rows.
        row = system[pivot, pivot + 1 :] / system[pivot, pivot]
        system[:, pivot + 1 :].addcmul_(system[:, pivot, None], row, value=-1)
        system[pivot, pivot + 1 :] = row
    return system[:, unknowns:]
