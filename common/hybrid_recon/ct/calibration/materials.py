"""What tissue and contrast agents attenuate, and how much of each a set of energy bins shows."""

import difflib
import itertools
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.scratch import large_tensor
from hybrid_recon.errors import SettingError

# Shares by mass. Bone is the cortical bone of ICRU Report 44.
MATERIALS = {
    "water": {"H": 0.1119, "O": 0.8881},
    "bone": {
        "H": 0.034,
        "C": 0.155,
        "N": 0.042,
        "O": 0.435,
        "Na": 0.001,
        "Mg": 0.002,
        "P": 0.103,
        "S": 0.003,
        "Ca": 0.225,
    },
    "iodine": {"I": 1.0},
    "gadolinium": {"Gd": 1.0},
}
_SPELLINGS = {"aluminium": "aluminum", "caesium": "cesium", "sulphur": "sulfur"}
_FORMULA = re.compile(r"[A-Z(][A-Za-z0-9.()]{0,79}")
HIGHEST_KEV, _HEAVIEST = 800, 98  # where the tables end
_WORST_CONDITION, WEAK_CONDITION = 150.0, 400.0
_VOXELS_AT_ONCE = 2**20


def composition(material: str) -> dict[str, float]:
    """Shares by mass of one of `MATERIALS`, of an element or material that xraydb names, or of a chemical formula."""
    if isinstance(material, str) and material in MATERIALS:
        return MATERIALS[material]
    import xraydb

    name = _SPELLINGS.get(material.lower(), material.lower()) if isinstance(material, str) else ""
    if name in MATERIALS:
        return MATERIALS[name]
    known = {xraydb.atomic_name(number): xraydb.atomic_symbol(number) for number in range(1, _HEAVIEST + 1)}
    known = {key: each.formula for key, each in xraydb.get_materials().items()} | known
    try:
        formula = known.get(name) or (material if name and _FORMULA.fullmatch(material) else "")
        atoms = {each: count for each, count in xraydb.chemparse(formula).items() if count > 0} if formula else {}
        masses = {each: count * xraydb.atomic_mass(each) for each, count in atoms.items()}
        if not masses or max(map(xraydb.atomic_number, masses)) > _HEAVIEST:
            raise ValueError(material)
    except ValueError:
        close = difflib.get_close_matches(name, [*MATERIALS, *known], 1)
        hint = f"did you mean '{close[0]}'?" if close else "give a name such as gold, or a formula such as BaSO4"
        raise SettingError(f"the material {material!r} is not known; {hint}") from None
    return {each: mass / sum(masses.values()) for each, mass in masses.items()}


def density_of(material: str) -> float:
    """In mg/mL, of a material that xraydb names."""
    import xraydb

    return 1000 * float(xraydb.get_materials()[material].density)


def attenuation(material: str, energies_kev: Sequence[float] | np.ndarray) -> np.ndarray:
    """In 1/mm for each mg/mL, from the tables of Elam et al. 2002."""
    return np.array(_tabulated(material, tuple(map(float, energies_kev))))


@cache
def _tabulated(material: str, energies_kev: tuple[float, ...]) -> np.ndarray:
    import xraydb  # Slow to import, and only spectral CT needs it.

    shares = composition(material)
    energies_ev = 1000 * np.array(energies_kev)
    return 1e-4 * np.sum([share * xraydb.mu_elam(element, energies_ev) for element, share in shares.items()], 0)


def attenuation_table(materials: Sequence[str], spectra: np.ndarray) -> np.ndarray:
    """(keV, material), at the 1, 2, 3... keV of spectra (energy, keV)."""
    return np.stack([attenuation(name, np.arange(1, spectra.shape[1] + 1)) for name in materials], 1)


def basis_of(materials: Sequence[str], spectra: np.ndarray) -> np.ndarray:
    """(energy, material): each one's mean attenuation over each bin's spectrum."""
    return spectra @ attenuation_table(materials, spectra) / spectra.sum(1, keepdims=True)


def separable(basis: np.ndarray, condition: float = _WORST_CONDITION) -> list[int]:
    """The materials of a basis (energy, material) that the bins can tell from all those before them."""
    kept: list[int] = []
    for index in range(basis.shape[1]):
        columns = basis[:, [*kept, index]]
        if len(kept) < len(basis) and np.linalg.cond(columns / np.linalg.norm(columns, axis=0)) < condition:
            kept.append(index)
    return kept


def amount_deviations(basis: np.ndarray, deviations: Sequence[float]) -> np.ndarray:
    """The noise in mg/mL that each bin's deviation in 1/mm gives each material."""
    return np.linalg.norm(np.linalg.pinv(basis / np.array(deviations)[:, None]), axis=1)


def decompose(images: Tensor, basis: np.ndarray, deviations: Sequence[float], non_negative: bool) -> Tensor:
    """Attenuation (energy, ...) in 1/mm -> mg/mL (material, ...), by least squares under each bin's noise deviation."""
    whitening = np.diag(min(deviations) / np.array(deviations))
    whitened, count = whitening @ basis, basis.shape[1]
    # There are few materials, so every set of them is tried, and each voxel keeps its best fit with no negative part.
    sizes = range(1, count + 1) if non_negative else [count]
    subsets = [list(subset) for size in sizes for subset in itertools.combinations(range(count), size)]
    result = large_tensor((count, *images.shape[1:]))
    for voxels, found in zip(*(each.flatten(1).split(_VOXELS_AT_ONCE, 1) for each in (images, result)), strict=True):
        values = whitening @ voxels.double().numpy()
        best, least = np.zeros((count, values.shape[1])), np.square(values).sum(0)
        for subset in subsets:
            amounts = np.zeros_like(best)
            amounts[subset] = np.linalg.pinv(whitened[:, subset]) @ values
            misfit = np.square(values - whitened @ amounts).sum(0)
            better = (misfit < least) & ((amounts >= 0).all(0) | (not non_negative))
            best, least = np.where(better, amounts, best), np.where(better, misfit, least)
        found.copy_(torch.from_numpy(best))
    return result
