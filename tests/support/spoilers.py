"""Ways in which a run goes wrong. Those of the geometry return a scan whose description no longer fits its data."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.ct.scan import CtScan
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.dynamic.scan import DynamicScan
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.pet.scan import PetScan


def scramble(weights: Path, target: Path, seed: int = 0) -> Path:
    """Writes the weights with each tensor's values shuffled."""
    generator, state = torch.Generator().manual_seed(seed), torch.load(weights, weights_only=True)
    for tensor in state.values():
        tensor.copy_(tensor.flatten()[torch.randperm(tensor.numel(), generator=generator)].view_as(tensor))
    torch.save(state, target)
    return target


def _with_geometry(scan: CtScan | PetScan, **changes: Any) -> CtScan | PetScan:
    geometry: Any = replace(scan.geometry, **changes)
    if isinstance(scan, PetScan):
        return replace(scan, geometry=geometry)
    return scan.with_data(scan.line_integrals, scan.measured, scan.noise, geometry)


def axis_off(scan: CtScan | PetScan) -> CtScan | PetScan:
    """By three columns."""
    return _with_geometry(scan, column_offset_mm=scan.geometry.column_offset_mm + 3 * scan.geometry.column_mm)


def turned_back(scan: CtScan) -> CtScan | PetScan:
    return _with_geometry(scan, angles_deg=-scan.geometry.angles_deg)


def steps_short(scan: CtScan) -> CtScan | PetScan:
    return _with_geometry(scan, angles_deg=0.9 * scan.geometry.angles_deg)


def arc_doubled(scan: PetScan | RadialScan) -> Any:
    if isinstance(scan, PetScan):
        return _with_geometry(scan, angles_deg=2 * scan.geometry.angles_deg)
    return RadialScan(scan.kspace.clone(), 2 * scan.angles_deg, scan.side, noise=scan.noise)


def spokes_sorted(scan: RadialScan) -> RadialScan:
    """Golden-angle spokes, said to be in order of angle."""
    return RadialScan(scan.kspace.clone(), np.sort(scan.angles_deg % 180), scan.side, noise=scan.noise)


def _mirrored(readouts: Tensor) -> Tensor:
    return readouts.flip(-1).roll(1 - readouts.shape[-1] % 2, -1)


def readouts_reversed(scan: CartesianScan | DynamicScan) -> CartesianScan | DynamicScan:
    """Those of every other line."""
    if isinstance(scan, DynamicScan):
        odd = (scan.lines[:, 1] % 2 == 1)[:, None, None]
        return replace(scan, readouts=torch.where(odd, _mirrored(scan.readouts), scan.readouts))
    scan = copy(scan)
    scan.kspace = scan.kspace.clone()
    scan.kspace[..., 1::2, :] = _mirrored(scan.kspace[..., 1::2, :])
    return scan


def lines_swapped(scan: CartesianScan | DynamicScan) -> CartesianScan | DynamicScan:
    """In pairs, as when two interleaves are stored in the wrong order."""
    if isinstance(scan, DynamicScan):
        lines = scan.lines.clone()
        lines[~scan.navigators, 1] ^= 1
        return replace(scan, lines=lines)
    scan, swapped = copy(scan), torch.arange(scan.kspace.shape[3]) ^ 1
    scan.kspace, scan.mask = scan.kspace[..., swapped, :], scan.mask[..., swapped, :]
    return scan


WRONG_GEOMETRIES: dict[str, list[Callable[[Any], Any]]] = {
    "ct": [axis_off, turned_back, steps_short],
    "pet": [axis_off, arc_doubled],
    "mri": [lines_swapped, readouts_reversed],
    "mri_radial": [spokes_sorted, arc_doubled],
    "mri_dynamic": [lines_swapped, readouts_reversed],
}
