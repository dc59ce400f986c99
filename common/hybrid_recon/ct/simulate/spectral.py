"""A photon-counting scanner: its tube, its detector's response, and scans of objects made of several materials."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from hybrid_recon.core.fields import coordinates
from hybrid_recon.ct.calibration.hardening import polychromatic
from hybrid_recon.ct.simulate.sinograms import simulate_counts, simulate_long_object
from hybrid_recon.errors import SettingError
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.settings import as_list, as_number

THRESHOLDS_KEV = (24, 34, 42, 51, 68)  # Two of them lie just above the K-edges of iodine and gadolinium.
# The sensor is 2 mm of CdTe. A photon leaves all of its energy, or all but a fluorescence photon's, or any part of it.
_SENSOR_G_PER_CM2, _RESOLUTION_KEV = 1.17, 2.0
_ESCAPE_SHARE, _ESCAPE_KEV, _CADMIUM_EDGE_KEV, _SHARING_SHARE = 0.06, 25.0, 26.7, 0.15
_SOFT_TISSUE, _CORTICAL_BONE, _BONE_MG_PER_ML = 1.1, 2.56, 1920.0
# Each vial's place (y, x) in half fields of view, and its mg/mL of water, bone, iodine and gadolinium.
VIALS = {
    "iodine": ((-0.12, -0.25), (1000, 0, 10, 0)),
    "gadolinium": ((-0.12, 0.25), (1000, 0, 0, 10)),
    "bone": ((0.25, 0.0), (800, 400, 0, 0)),
}
VIAL_RADIUS = 0.11


@cache
def tube_spectrum(kvp: int, aluminium_mm: float = 3.0) -> np.ndarray:
    """The share of a tungsten tube's photons at 1, 2, 3... keV, by SpekPy."""
    import spekpy  # Slow to import, and only simulations need it.

    tube = spekpy.Spek(kvp=kvp, th=12, dk=0.5)
    tube.filter("Al", aluminium_mm)
    energies, fluence = tube.get_spectrum()
    shares = np.bincount(np.rint(energies).astype(int), fluence, kvp + 1)[1:]
    return shares / shares.sum()


def bin_spectra(kvp: float = 120, thresholds_kev: Sequence[float] = THRESHOLDS_KEV) -> np.ndarray:
    """(energy, keV): the share of all counts that each bin gets from photons of 1, 2, 3... keV.

    A bin runs from its threshold to the next; the last has no upper end.
    """
    import xraydb

    spectrum = tube_spectrum(round(as_number("kvp", kvp, 30, 300)))
    lower = np.array([as_number("thresholds_kev", each, 5, kvp - 5) for each in as_list(thresholds_kev)])[:, None]
    if not len(lower) or (np.diff(lower[:, 0]) <= 0).any():
        raise SettingError("thresholds_kev must rise")
    energies = np.arange(1.0, len(spectrum) + 1)
    sensor = 0.468 * xraydb.mu_elam("Cd", 1000 * energies) + 0.532 * xraydb.mu_elam("Te", 1000 * energies)
    escape = _ESCAPE_SHARE * (energies > _CADMIUM_EDGE_KEV)
    above = (
        (1 - escape - _SHARING_SHARE) * ndtr((energies - lower) / _RESOLUTION_KEV)
        + escape * ndtr((energies - _ESCAPE_KEV - lower) / _RESOLUTION_KEV)
        + _SHARING_SHARE * np.maximum(1 - lower / energies, 0)
    )
    counted = -np.diff(above, axis=0, append=0) * spectrum * -np.expm1(-_SENSOR_G_PER_CM2 * sensor)
    return np.maximum(counted, 0) / counted.sum()


def materials_of(image: Tensor) -> Tensor:
    """A CT image with water at 1 -> mg/mL (material, ...). What is denser than soft tissue is partly bone."""
    bone = ((image - _SOFT_TISSUE) / (_CORTICAL_BONE - _SOFT_TISSUE)).clamp_min(0)
    water, none = 1000 * image.clamp_max(_SOFT_TISSUE) * (1 - bone).clamp_min(0), torch.zeros_like(image)
    return torch.stack([water, _BONE_MG_PER_ML * bone, none, none])


def vial_mask(name: str, shape: Sequence[int], radius: float = VIAL_RADIUS) -> Tensor:
    """Boolean (y, x)."""
    (y, x), (at_y, at_x) = coordinates(shape), VIALS[name][0]
    return torch.hypot(y - at_y, x - at_x) < radius


def with_vials(materials: Tensor) -> Tensor:
    """(material, z, y, x), with the uniform `VIALS` through all slices."""
    for name, (_, content) in VIALS.items():
        materials = torch.where(
            vial_mask(name, materials.shape[2:]), torch.tensor(content)[:, None, None, None], materials
        )
    return materials


def bin_integrals(fine: Tensor, geometry: XrayGeometry, spectra: np.ndarray) -> Tensor:
    """The line integrals behind `simulate_bins`, without noise."""
    return polychromatic(torch.stack([simulate_long_object(material, geometry) for material in fine]), spectra)


def simulate_bins(
    fine: Tensor,
    geometry: XrayGeometry,
    spectra: np.ndarray,
    photons: float,
    rng: np.random.Generator,
    spread: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Counts (energy, view, row, column) of materials (material, z, y, x) in mg/mL, and each bin's counts in air.

    `photons` is for all bins together, and `fine` is as for `simulate_long_object`.
    """
    flats = photons * spectra.sum(1) / spectra.sum()
    return simulate_counts(
        bin_integrals(fine, geometry, spectra), flats[:, None, None, None], rng, spread=spread
    ).numpy(), flats


def tiled_detector(rows: int, columns: int, rng: np.random.Generator, tile: int = 48) -> np.ndarray:
    """Boolean (row, column), true in the gaps of two columns between tiles, and in one pixel in 200 besides."""
    bad = rng.random((rows, columns)) < 0.005
    bad[:, np.arange(columns) % tile >= tile - 2] = True
    return bad
