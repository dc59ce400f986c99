"""From one plane of raw k-space to a SENSE problem: whitening, coil compression, maps, scale and noise level."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from hybrid_recon.core.caution import Caution, graded
from hybrid_recon.core.noise import WhiteNoise
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.dephasing import dephased_share
from hybrid_recon.mri.calibration.espirit import (
    MIN_CALIBRATION_LINES,
    Sensitivities,
    calibration_lines,
    calibration_region,
    espirit,
    low_resolution_images,
    unit_vectors,
)
from hybrid_recon.mri.calibration.noise import noise_from_periphery, whitening_matrix
from hybrid_recon.mri.cartesian.problem import Plane, SenseProblem, as_lines
from hybrid_recon.operators.coils import plain_image, root_sum_of_squares
from hybrid_recon.operators.fourier import centre_slice
from hybrid_recon.settings import as_count, as_number

_LEAST_FOLDED = 0.005  # the share of the pixels with folded anatomy that earns a second set of maps
_UNFOLDING_STEPS, _LEAST_RECOVERED = 20, 0.85
_NO_CENTRE = Caution(
    "An image lacks the centre of k-space, and the coils cannot recover it, so its brightness may be wrong. For "
    "time-interleaved frames, use dip_multitasking."
)
_FEW_LINES = Caution(
    f"The centre of k-space has fewer than {MIN_CALIBRATION_LINES} adjacent lines, too few for ESPIRiT. The coil maps "
    "are rough and aliasing may remain: supply `sensitivities`, or a calibration scan."
)
_DEPHASED_TO_MEND, _DEPHASED_TO_WARN, _DEPHASED_GRAVELY = 0.01, 0.03, 0.05  # shares of the tissue
_DEPHASED = (
    "In part of the object the phase turns too fast for the fully sampled centre of k-space, so tissue there may be "
    "too dark. More central lines or a shorter echo time would help."
)
_MAPS_MISS = "The given sensitivities are zero on part of the object. Maps from the data itself fill the gaps."


class Calibration:
    """Turns a `Plane` into a `SenseProblem`.

    Args:
        virtual_coils: the most channels that coil compression keeps.
        map_sets: 2 adds a second set of maps wherever anatomy folds into the field of view; 1 never does.
        threshold: ESPIRiT drops kernels weaker than this share of the strongest.
    """

    def __init__(self, virtual_coils: int = 20, map_sets: int = 2, threshold: float = 0.02) -> None:
        self.virtual_coils = as_count("virtual_coils", virtual_coils)
        self.map_sets = int(as_number("map_sets", as_count("map_sets", map_sets), 1, 2))
        self.threshold = as_number("threshold", threshold, 0, 1)

    def __call__(self, plane: Plane) -> SenseProblem:
        source = plane.reference or plane
        whitening = torch.eye(len(plane.kspace), dtype=torch.complex64)
        if plane.noise is not None:
            whitening = whitening_matrix(plane.noise)
        centre = [centre_slice(size, min(size, 48)) for size in plane.mask.shape]
        compression = compression_matrix(mix_coils(whitening, source.kspace[:, *centre]), self.virtual_coils)
        mixing = compression @ whitening
        kspace = mix_coils(mixing, plane.kspace)

        noise = noise_from_periphery(kspace, plane.mask)
        scale = bright_tissue(plain_image(kspace), at_least=5 * noise)
        mixing, kspace, noise = mixing / scale, kspace / scale, noise / scale

        calibration_data = kspace if source is plane else mix_coils(mixing, source.kspace)
        if plane.sensitivities is None:
            found, warnings = self._estimate(calibration_data, source.mask)
        else:
            found, warnings = _complete(mix_coils(mixing, plane.sensitivities), calibration_data, source.mask)
        if plane.noise_deviation is not None:
            noise = plane.noise_deviation / scale
        else:
            noise = min(noise, found.noise * math.sqrt(source.averages))
        unmixing = torch.linalg.solve(whitening, compression.mH) * scale
        guide = None if plane.guide is None else plane.guide / bright_tissue(plane.guide)
        maps, white = (found.maps, found.eigenvalues), WhiteNoise(noise)
        reference = None if source is plane else calibration_data
        if (share := dephased_share(kspace, plane.mask, noise)) > _DEPHASED_TO_WARN:
            warnings += (graded(_DEPHASED, share > _DEPHASED_GRAVELY),)
        mask, dephased = as_lines(plane.mask), share > _DEPHASED_TO_MEND
        problem = SenseProblem(
            kspace, mask, *maps, white, scale, mixing, unmixing, warnings, guide, reference, dephased
        )
        has_maps = source is not plane or plane.sensitivities is not None
        return _rescaled(problem) if has_maps and not problem.has_centre else problem

    def _estimate(self, kspace: Tensor, mask: Tensor) -> tuple[Sensitivities, tuple[str, ...]]:
        # With few coils a second set would leave nothing to unfold with.
        sets = self.map_sets if len(kspace) >= 4 else 1
        # A sample of the pixels need only come near the limit, since all of them then decide.
        found = espirit(
            kspace,
            mask,
            sets=sets,
            threshold=self.threshold,
            worth_more=lambda values: _folded_share(values) > _LEAST_FOLDED / 2,
        )
        if found is None:
            maps = unit_vectors(_blurred(kspace, mask))[None]
            return Sensitivities(maps, torch.ones(1, *mask.shape)), (_FEW_LINES,) if len(kspace) > 1 else ()
        if len(found.maps) == 1 or _folded_share(found.eigenvalues) < _LEAST_FOLDED:
            return replace(found, maps=found.maps[:1], eigenvalues=found.eigenvalues[:1]), ()
        found.maps[1] *= found.eigenvalues[1] > 0.9
        return found, ()


def _rescaled(problem: SenseProblem) -> SenseProblem:
    """Scaled by the unfolded image. Without the centre of k-space, the zero-filled one says little of brightness."""
    nothing, damping = 0 * problem.start, problem.fold_damping / 4
    unfolded = problem.unfolded()
    factor = bright_tissue(unfolded.abs().amax(0), at_least=5 * problem.noise.deviation)
    # The maps carry the coarse phase, so a real and even object lies in the centre of k-space, as any anatomy does.
    even = (problem.eigenvalues > 0.95).to(nothing.dtype)
    found = replace(problem, kspace=problem.operator(even)).least_squares(nothing, damping, _UNFOLDING_STEPS)
    lost = bool((even.conj() * found).real.sum() < _LEAST_RECOVERED * even.real.sum())
    return replace(
        problem,
        warnings=problem.warnings + (_NO_CENTRE,) * lost,
        kspace=problem.kspace / factor,
        noise=WhiteNoise(problem.noise.deviation / factor),
        scale=problem.scale * factor,
        mixing=problem.mixing / factor,
        unmixing=problem.unmixing * factor,
        reference=None if problem.reference is None else problem.reference / factor,
    )


def _folded_share(eigenvalues: Tensor) -> float:
    return float((eigenvalues[1] > 0.97).float().mean())


def bright_tissue(image: Tensor, at_least: float = 0.0) -> float:
    level = float(image.flatten().kthvalue(math.ceil(0.99 * image.numel())).values)
    return max(level, at_least) or float(image.max()) or 1.0


def _blurred(kspace: Tensor, mask: Tensor) -> Tensor:
    """Low-resolution coil images, from a fixed central block when too little of the centre is sampled."""
    if calibration_lines(mask) >= MIN_CALIBRATION_LINES:
        return low_resolution_images(kspace, calibration_region(mask))
    rows, columns = (centre_slice(size, min(size, 16)) for size in mask.shape)
    return low_resolution_images(kspace, (rows, columns))


def _complete(given: Tensor, kspace: Tensor, mask: Tensor) -> tuple[Sensitivities, tuple[str, ...]]:
    """Brings given maps to the form of estimated ones: unit norm everywhere, and the image's coarse phase."""
    blurred = _blurred(kspace, mask)
    covered = (given != 0).any(0)
    maps = unit_vectors(given)
    maps = maps * torch.exp(1j * (maps.conj() * blurred).sum(0).angle())
    brightness = root_sum_of_squares(blurred)
    tissue = brightness > 0.1 * brightness.max()
    missed = (brightness > 0.3 * brightness.max()) & ~covered
    eigenvalues = torch.where(covered | tissue, 1.0, 0.5)
    warnings = (_MAPS_MISS,) if missed.float().mean() > 0.01 else ()
    estimated = None if covered.all() else espirit(kspace, mask)
    filling = unit_vectors(blurred) if estimated is None else estimated.maps[0]
    return Sensitivities(torch.where(covered, maps, filling)[None], eigenvalues[None]), warnings
