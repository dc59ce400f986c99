"""Undoes one movement of the subject within a slice.

Autofocus proposes it. It is applied only if the image gets clearly sharper and the coils agree no worse.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from hybrid_recon.mri.calibration.autofocus import LARGEST_SHIFT, Autofocus, Movement
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.calibration.espirit import calibration_lines, calibration_region
from hybrid_recon.mri.calibration.noise import whitening_matrix
from hybrid_recon.mri.cartesian.problem import Plane
from hybrid_recon.operators.fourier import centre_slice

_SEARCHED, _FITTED = (192, 80), (256, 192)  # the central lines and samples that are used
_FITTED_COILS = 3
_FEWEST_LINES = 24
# Gains of autofocus. It also sharpens a still image a little, mostly with shifts of under a pixel.
_WORTH_FITTING, _LEAST_GAIN, _SURE_GAIN = 0.001, 0.008, 0.025
_LEAST_PIXELS = 2.0
_HARMLESS = 0.02  # of the data, by its norm
_MOST_MISFIT = 1.1  # against that before. The coils did not move, so a true correction also leaves some.
_CONFIRMED = 0.85  # the same, for a correction that needs their support
_PATCH = 5  # samples a side


@dataclass(frozen=True)
class Correction:
    """The subject moved by `pixels` (y, x) just before the line `line`.

    `kspace` (coil, ky, kx) has that undone. It is None if the coils then agree worse, as they may after a turn.
    """

    kspace: Tensor | None
    line: int
    pixels: tuple[float, float]


def undo_movement(plane: Plane, turns: np.ndarray) -> Correction | None:
    """None if it was still. The plane's rows are its lines, and `turns` says when each was measured.

    The subject stays where it was for the centre of k-space.
    """
    lines, shape = plane.mask.any(1).numpy(), plane.mask.shape
    if lines.sum() < _FEWEST_LINES or plane.mask.sum() < 0.9 * lines.sum() * plane.mask.any(0).sum():
        return None
    scale = float(torch.view_as_real(plane.kspace[:, *_central(shape, (32, 32))]).abs().max())
    if not scale or (movement := _proposal(plane, turns, scale)) is None:
        return None
    later, factors = turns >= movement.start, torch.from_numpy(movement.undoing(shape))
    central = int(plane.kspace.abs().sum((0, 2)).argmax())
    moved = torch.from_numpy(later != later[central])[:, None]
    kspace = torch.where(moved, plane.kspace * (factors.conj() if later[central] else factors), plane.kspace)
    if ((kspace - plane.kspace) / scale).norm() < _HARMLESS * (plane.kspace / scale).norm():
        return None
    misfit = _misfit(replace(plane, kspace=kspace)) / (_misfit(plane) or math.inf) if len(kspace) > 1 else 1.0
    y, x = np.multiply(movement.shift, shape).tolist()
    # An object's own phase can look like a jump of phase with hardly a shift, so the coils must confirm one.
    if math.hypot(y, x) < _LEAST_PIXELS and misfit > _CONFIRMED:
        return None
    return Correction(
        None if misfit > _MOST_MISFIT else kspace, int(np.where(later & lines, turns, np.inf).argmin()), (y, x)
    )


def _central(shape: tuple[int, ...], sides: tuple[int, int]) -> list[slice]:
    return [centre_slice(size, min(size, side)) for size, side in zip(shape, sides, strict=True)]


def _proposal(plane: Plane, turns: np.ndarray, scale: float) -> Movement | None:
    """Most planes are still, and end after a coarse search in their strongest virtual coil."""
    shape, middle = plane.mask.shape, plane.kspace[:, *_central(plane.mask.shape, (32, 32))] / scale
    whitening = torch.eye(len(middle), dtype=middle.dtype) if plane.noise is None else whitening_matrix(plane.noise)
    mixing = compression_matrix(mix_coils(whitening, middle), _FITTED_COILS) @ whitening / scale

    def stands_out(focus: Autofocus, movement: Movement, least_gain: float, sure_gain: float) -> bool:
        far = math.hypot(*np.multiply(movement.shift, shape)) >= _LEAST_PIXELS
        within = max(map(abs, movement.shift)) <= LARGEST_SHIFT
        return within and focus.gain(movement) >= (least_gain if far else sure_gain)

    rows, columns = _central(shape, _SEARCHED)
    focus = Autofocus(mix_coils(mixing[:1], plane.kspace[:, rows, columns]).numpy(), turns[rows], across_lines=True)
    trials = [each for each in focus.trials() if stands_out(focus, each, _WORTH_FITTING, _SURE_GAIN)]
    refined = map(focus.refined, sorted(trials, key=focus.gain)[-2:])
    if not (found := [each for each in refined if stands_out(focus, each, _LEAST_GAIN, 2 * _SURE_GAIN)]):
        return None
    movement, kspace = max(found, key=focus.gain), mix_coils(mixing, plane.kspace).numpy()
    rows, columns = _central(shape, _FITTED)
    focus = Autofocus(kspace[:, rows, columns], turns[rows])
    movement = focus.fitted(_timed_at_the_centre(kspace, plane.mask, turns, focus.timed(movement)))
    return movement if stands_out(focus, movement, _LEAST_GAIN, _SURE_GAIN) else None


def _timed_at_the_centre(kspace: np.ndarray, mask: Tensor, turns: np.ndarray, movement: Movement) -> Movement:
    """The central lines hold few edges, so autofocus cannot place them. Consistent patches of them have a low rank."""
    if calibration_lines(mask) < 2 * _PATCH:
        return movement
    rows, columns = calibration_region(mask)
    centre, factors = kspace[:, rows, columns], movement.undoing(mask.shape)[rows, columns]

    def nuclear_norm(start: int) -> float:
        undone = np.where((turns[rows] >= start)[:, None], centre * factors, centre)
        patches = np.moveaxis(sliding_window_view(undone, (_PATCH, _PATCH), (1, 2)), 0, 2)
        return float(np.linalg.norm(patches.reshape(-1, len(centre) * _PATCH**2), "nuc"))

    best = min(np.sort(turns[rows])[1:].tolist(), key=nuclear_norm)
    return replace(movement, start=best) if nuclear_norm(best) < 0.995 * nuclear_norm(movement.start) else movement


def _misfit(plane: Plane) -> float:
    """The share of the data that no one image can explain, with coil maps from the plane itself."""
    problem = Calibration(virtual_coils=8, map_sets=1)(plane)
    x = problem.least_squares(torch.zeros_like(problem.adjoint_data), 1e-3, 20)
    return float((problem.operator(x) - problem.kspace).norm() / problem.kspace.norm())
