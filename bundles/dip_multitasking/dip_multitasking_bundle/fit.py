"""The zero-shot fit of Chen et al. 2024."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor

from dip_multitasking_bundle.network import FactorNet, component_sizes, is_thin
from hybrid_recon.bundle import accelerate, has_fast_bfloat16
from hybrid_recon.mri import FactorProblem, plane_by_plane, planes_of
from hybrid_recon.training import Muon

_BATCHES, _FEWEST_PIXELS = 10, 12_000  # A batch is a tenth of the planes, unless that is too small to learn from.
# A large scan has more batches, while each stays ample. More than these visit a plane too seldom, and cost detail.
_MOST_BATCHES, _AMPLE_PIXELS = 16, 72_000
_FAINTEST, _STRONGEST = 0.15, 0.6  # of a virtual lesion, as shares of its tissue
_DRIFTING_SHARE = 0.15  # of the planes in a batch; with less, the total variation is not worth its time
_CHECK_EVERY = 20
_TOLERANCE = 1.02  # Few readouts are withheld, so a smaller rise in their error may be chance.
_STIFFNESS = 1.5  # of the data step that renews the network's input


@dataclass(frozen=True)
class Fit:
    """`withheld_error` is the norm of what the factor gets wrong of withheld readouts, over that of their noise."""

    factor: Tensor
    iterations: int
    best_iteration: int
    withheld_error: float


def kspace_loss(u: Tensor, gram: Tensor, adjoint_data: Tensor) -> Tensor:
    """‖AU − b‖² = UᴴAᴴAU − 2 Re(UᴴAᴴb) + bᴴb without the constant, given AᴴAU as a constant, and Aᴴb."""
    # AᴴA is Hermitian, so this has the loss's value and gradient, and needs no second AᴴA in the backward pass.
    return 2 * _real_inner(u, gram - adjoint_data) - _real_inner(u.detach(), gram)


def _real_inner(a: Tensor, b: Tensor) -> Tensor:
    """Re(aᴴb), which copies neither if they lie `plane_by_plane`."""
    return torch.dot(*(torch.view_as_real(each.movedim(-1, 0)).flatten() for each in (a, b)))


def fit(
    problem: FactorProblem,
    withheld: FactorProblem,
    *,
    iterations: int,
    learning_rate: float,
    jitter: float,
    patience: int,
    progress: Callable[[int, int], None],
    lesion_share: float = 0.0,
    tv_weight: float = 0.0,
    fast_convolutions: bool = True,
) -> Fit:
    """Fits a new network so that its output, from the zero-filled factor, explains the data.

    Noise of `jitter` times the scan's is added to the input, which the network can undo only by learning what the
    planes have in common. The input drifts toward the output, made consistent with the data again. The fit ends once
    `withheld` has been predicted worse than at its best for `patience` iterations.

    That `lesion_share` of the input's voxels is made brighter or darker, and the network must let the change through.
    A small scan's planes are each fitted many times, and then drift where k-space is seldom sampled. Total variation
    stops that. Its weight is `tv_weight` times the noise, times the share of the planes that a batch holds.
    """
    inputs, adjoint_data = plane_by_plane(problem.zero_filled).clone(), plane_by_plane(problem.adjoint_data)
    sizes = component_sizes(problem.zero_filled)
    generator, device = torch.Generator().manual_seed(0), inputs.device
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = FactorNet(len(inputs)).to(device)
    network = accelerate(network) if fast_convolutions else network
    optimizer, data_step = Muon(network.parameters(), learning_rate), problem.data_step(_STIFFNESS)
    batches, level = _batches(inputs, generator), problem.noise_level
    withheld = withheld.planes(checked := next(batches))

    # A few slices are little to learn from, so they are mirrored. Planes are not, since a breath has a direction.
    mirrors = [[], [2], [3], [2, 3]] if is_thin(inputs) else [[]]

    def mirrored(factor: Tensor, axes: list[int]) -> Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
            return network.refine(factor.flip(axes), sizes).flip(axes) if axes else network.refine(factor, sizes)

    def output(factor: Tensor) -> Tensor:
        return torch.stack([mirrored(factor, axes) for axes in mirrors]).mean(0)

    least_error, best_error, best_iteration, best = math.inf, math.inf, 0, (network, inputs)
    for done in range(1, iterations + 1):
        planes = next(batches)
        given = planes_of(inputs, planes)
        noise = torch.randn(given.shape, dtype=given.dtype, generator=generator).to(device)
        lesions = given * _lesion_contrasts(given.shape[1:], lesion_share, generator).to(device) if lesion_share else 0
        with torch.enable_grad():
            u = mirrored((given + lesions).add_(noise, alpha=jitter * level), mirrors[done % len(mirrors)]) - lesions
            optimizer.zero_grad()
            gram, consistent = data_step(u.detach(), planes)
            loss = kspace_loss(u, gram, planes_of(adjoint_data, planes))
            if tv_weight and len(planes) > _DRIFTING_SHARE * inputs.shape[3]:
                loss = loss + 2 * tv_weight * level * len(planes) / inputs.shape[3] * _variation(u)
            loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        optimizer.param_groups[0]["lr"] = learning_rate * min(done / 10, 1) * (1 - (done - 1) / iterations)
        optimizer.step()
        drift = min(30 * inputs.shape[3] / (len(planes) * iterations), 0.4)
        inputs.movedim(3, 0)[planes] = given.lerp(consistent, drift).movedim(3, 0)

        if done % _CHECK_EVERY == 0 or done == iterations:
            misfit = withheld.misfit(output(planes_of(inputs, checked)))
            least_error = min(least_error, error := float(misfit.abs().square().mean().sqrt()))
            if error <= _TOLERANCE * least_error:
                best_error, best_iteration, best = error, done, (deepcopy(network), inputs.clone())
        progress(done, iterations)
        if best_iteration and done - best_iteration >= patience:
            break
    network, inputs = best
    return Fit(output(inputs), done, best_iteration, best_error / max(problem.noise.deviation, 1e-6))


def _variation(factor: Tensor) -> Tensor:
    """Along the two phase-encoding axes, since a batch's planes are no neighbours."""
    return factor.diff(dim=1).abs().sum() + factor.diff(dim=2).abs().sum()


def _lesion_contrasts(shape: torch.Size, share: float, generator: torch.Generator) -> Tensor:
    """(z, y, x), zero but for that share of the voxels."""
    chance, size, sign = torch.rand(3, *shape, generator=generator)
    return (chance < share) * (sign - 0.5).sign() * (_FAINTEST + size * (_STRONGEST - _FAINTEST))


def _batches(factor: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    _, nz, ny, nx = factor.shape
    pixels = nx * ny * nz
    count = max(min(_BATCHES, pixels // _FEWEST_PIXELS), min(_MOST_BATCHES, pixels // _AMPLE_PIXELS), 1)
    while True:
        yield from (
            [torch.arange(nx)]
            if is_thin(factor)
            else torch.randperm(nx, generator=generator).tensor_split(min(count, nx))
        )
