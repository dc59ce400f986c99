"""A photon-counting CT scan, slab by slab with all of its energies, and its maps of materials."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.ct.calibration.materials import (
    HIGHEST_KEV,
    MATERIALS,
    WEAK_CONDITION,
    amount_deviations,
    attenuation,
    basis_of,
    composition,
    decompose,
    separable,
)
from hybrid_recon.ct.low_dose.splitter import SlabPart, Slabs
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.spectral.problem import Bins
from hybrid_recon.settings import as_flag, as_list

_NOISIEST_AGENT_MG_PER_ML = 3.0  # in a voxel of plain FBP; enhancement is about 2 to 15


class SpectralSlabs(Slabs):
    """Each problem is a slab's `Bins` together. Other arguments are as for `Slabs`.

    Args:
        materials: names or formulas, to map where the bins' energies are known. Those that the bins cannot tell from
            the ones before them are left out.
        non_negative: no voxel gets a negative amount of a material.
    """

    def __init__(
        self,
        materials: Sequence[str] = tuple(MATERIALS),
        non_negative: bool | str = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._materials, self._non_negative = as_list(materials), as_flag("non_negative", non_negative)
        for name in self._materials:
            composition(name)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"materials": ", ".join(self._materials), "non_negative": self._non_negative}

    def _groups(self, energies: int) -> list[range]:
        return [range(energies)]

    def pose(self, part: SlabPart) -> Bins:
        return part.bins_of(part.cut)

    def _add_maps(self, result: Reconstruction, scan: CtScan, deviations: list[float]) -> None:
        if len(deviations) < 2 or not self._materials:
            return
        if scan.spectra is not None:
            basis = basis_of(self._materials, scan.spectra)
        elif scan.energies_kev is None:
            return
        elif min(scan.energies_kev) >= 1 and max(scan.energies_kev) <= HIGHEST_KEV:
            basis = np.stack([attenuation(name, scan.energies_kev) for name in self._materials], 1)
        else:
            result.warnings.append(f"There are no material maps, since energies_kev is not within 1 to {HIGHEST_KEV}.")
            return
        kept = separable(basis)
        # Bins that all lie above iodine's K-edge still tell it from bone, if the images are quiet enough.
        if len(wider := separable(basis, WEAK_CONDITION)) > len(kept):
            noise = amount_deviations(basis[:, wider], deviations)
            weak = {self._materials[index]: noise[place] for place, index in enumerate(wider) if index not in kept}
            if max(weak.values()) < _NOISIEST_AGENT_MG_PER_ML:
                kept = wider
                result.warnings.append(
                    f"These bins barely tell {' or '.join(weak)} from the rest, so that map magnifies noise and any "
                    "error in the bins' energies. A bin below the K-edge would separate it well."
                )
        names = [self._materials[index] for index in kept]
        if missing := [name for name in self._materials if name not in names]:
            result.warnings.append(
                f"These bins cannot tell {' or '.join(missing)} from {' and '.join(names)}, whose maps take it in."
            )
        if "iodine" in missing and "bone" in names and len(basis) > 2:
            names[names.index("bone")] = "bone_or_iodine"
            result.warnings[-1] += " Where there is no bone, set materials to water and iodine."
        amounts = decompose(result.image, basis[:, kept], deviations, self._non_negative)
        result.maps, result.map_units = dict(zip(names, amounts, strict=True)), "mg/mL"
