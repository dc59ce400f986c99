"""ACS (Liao et al. 2023) and the methods it is compared with.

Each takes a calibrated problem and the network, and returns complex images (set, row, column). Weights are in units
of the scan's own noise, so one value serves every scan.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from acs_bundle.network import AcsNetwork
from hybrid_recon.bundle import as_count, as_number, joint, note, stateless, without_weights
from hybrid_recon.mri import MODEL_ERROR, SenseProblem
from hybrid_recon.operators import Wavelet, gaussian_blur
from hybrid_recon.solvers import admm, fista, l1_distance, wavelet_l1

_PLAIN_MISFIT = 1.2  # times the noise
_CLEAN_SCAN = 0.01  # the noise, as a share of bright tissue, below which a scan counts as clean
_REPHASINGS, _PHASE_FWHM = 2, (0, 7, 7)
_Deferred = Callable[[], Tensor]  # An image that few planes need.


def _noise(problem: SenseProblem) -> float:
    return math.hypot(problem.noise.deviation, MODEL_ERROR)


@stateless
@joint
def acs(
    problem: SenseProblem | list[SenseProblem],
    network: AcsNetwork,
    *,
    wavelet_weight: float,
    prior_weight: float,
    iterations: int,
    strength: float = 1.0,
) -> Any:
    """Equation 1: argmin ‖Ex − y‖² + λ₁‖Φx‖₁ + λ₂‖x − x_AI‖₁.

    Where the plane's own data refutes x_AI, the image moves toward that of λ₂ = 0, which is compressed sensing.
    A lower `strength` gives back that much of what the image leaves unexplained, noise included.
    """
    weights = as_number("wavelet_weight", wavelet_weight), as_number("prior_weight", prior_weight)
    settings = *weights, as_count("iterations", iterations), as_number("strength", strength, 0, 1)
    together = isinstance(problem, list)
    problems = problem if isinstance(problem, list) else [problem]

    def by_network(some: list[SenseProblem]) -> list[Tensor]:
        return network.reconstruct(some) if together else [network.reconstruct(some[0])]

    unaided: list[_Deferred] = [cache(partial(_unaided, each)) for each in problems]
    planes = zip(problems, _in_their_own_phase(problems, unaided, by_network), unaided, strict=True)
    images = [_equation_1(each, x_ai, fallback, *settings) for each, x_ai, fallback in planes]
    return images if together else images[0]


def _in_their_own_phase(
    problems: list[SenseProblem], unaided: list[_Deferred], by_network: Callable[[list[SenseProblem]], list[Tensor]]
) -> list[Tensor]:
    """x_AI. The network expects the maps to carry the phase, and draws a hole where they do not.

    There they are given the phase that compressed sensing finds, and then that of the network's better image.
    """
    images = by_network(problems)
    if not any(each.dephased for each in problems):
        return images
    for index, problem in enumerate(problems):
        if problem.dephased:
            images[index] = torch.where((x := unaided[index]()) != 0, x, images[index])
    for _ in range(_REPHASINGS):
        phases = [_coarse_phase(x) if each.dephased else 1 for each, x in zip(problems, images, strict=True)]
        turned = [replace(each, maps=each.maps * phase) for each, phase in zip(problems, phases, strict=True)]
        images = [x * phase for x, phase in zip(by_network(turned), phases, strict=True)]
    return images


def _coarse_phase(x: Tensor) -> Tensor:
    """Unit complex numbers (row, column), which are 1 where the first set is empty."""
    return torch.exp(1j * (gaussian_blur(x[:1], _PHASE_FWHM)[0] + 1e-3).angle())


def _unaided(problem: SenseProblem) -> Tensor:
    return compressed_sensing(problem, None, weight=0.35, crop=0.97, iterations=100)


def _equation_1(
    problem: SenseProblem,
    x_ai: Tensor,
    unaided: _Deferred,
    wavelet_weight: float,
    prior_weight: float,
    iterations: int,
    strength: float,
) -> Tensor:
    # Where anatomy folds in, the network leaves a ghost that clean data can resolve if it is given more say.
    easing = min(_noise(problem) / _CLEAN_SCAN, 1) if len(problem.maps) > 1 else 1
    lambda_1, lambda_2 = wavelet_weight * _noise(problem) * easing, prior_weight * _noise(problem) * easing
    phi = Wavelet(x_ai.shape)
    # The solver's data term is ½‖Ex − y‖², hence the halves.
    penalties = [wavelet_l1(phi, lambda_1 / 2), l1_distance(x_ai, lambda_2 / 2)]
    x = admm(
        problem.operator.gram,
        problem.adjoint_data,
        penalties,
        start=x_ai,
        iterations=iterations,
        coupling=0.25 * easing**2,
        cg_iterations=2,
    )
    if _is_doubtful(problem, x_ai) and (share := min(_better_fit(problem, unaided(), x_ai) - 1, 1)) > 0:
        note("The data refuted the network's image of some planes, so compressed sensing took over there.")
        x = torch.lerp(x, unaided(), share)
    return x if strength == 1 else torch.lerp(problem.loosened(x), x, strength)


def _better_fit(problem: SenseProblem, image: Tensor, other: Tensor) -> float:
    """By how much `image` has the lower χ², for each pixel. Fitting the noise alone gains at most 1."""
    gain = ((image - other).conj() * (problem.descent(image) + problem.descent(other))).real.mean()
    return float(gain) / _noise(problem) ** 2


def _is_doubtful(problem: SenseProblem, x_ai: Tensor) -> bool:
    """Two tests, the cheaper first. Motion and poor maps also leave a misfit, but no other image explains it."""
    misfit = problem.misfit(x_ai)
    if misfit.norm() < _PLAIN_MISFIT * _noise(problem) * misfit.count_nonzero().sqrt():
        return False
    return _better_fit(problem, problem.least_squares(x_ai, 10 * _noise(problem) ** 2, 10), x_ai) > 2


@stateless
@joint
def network_alone(problem: SenseProblem | list[SenseProblem], network: Any) -> Any:
    """x_AI, or the image of a learned baseline."""
    return network.reconstruct(problem)


@stateless
@without_weights
def parallel_imaging(problem: SenseProblem, network: Any, *, weight: float, crop: float, iterations: int) -> Tensor:
    """SENSE: argmin ‖Ex − y‖² + λ‖x‖², with the maps cropped to the object."""
    problem = problem.cropped(as_number("crop", crop, 0, 1))
    damping = as_number("weight", weight) * _noise(problem)
    return problem.least_squares(torch.zeros_like(problem.adjoint_data), damping, as_count("iterations", iterations))


@stateless
def parallel_imaging_network(problem: SenseProblem, network: AcsNetwork, **parallel_imaging_settings: Any) -> Tensor:
    """The network, started from the parallel-imaging image."""
    return network.reconstruct(problem, start=parallel_imaging(problem, network, **parallel_imaging_settings))


@stateless
@without_weights
def compressed_sensing(problem: SenseProblem, network: Any, *, weight: float, crop: float, iterations: int) -> Tensor:
    """Equation 1 without x_AI. The wavelet grid moves at each step, which leaves no blocks in the image."""
    problem = problem.cropped(as_number("crop", crop, 0, 1))
    start, lambda_1 = problem.adjoint_data, as_number("weight", weight) * _noise(problem)
    shifts = [(7 * step % 16, (5 * step + step // 16) % 16) for step in range(32)]
    penalties = itertools.cycle([wavelet_l1(Wavelet(start.shape, shift=shift), lambda_1 / 2) for shift in shifts])
    return fista(
        problem.operator.gram,
        problem.adjoint_data,
        lambda x, step: next(penalties)(x, step),
        start,
        iterations=as_count("iterations", iterations),
    )
