"""The fixed cases that photon-counting methods are validated and compared on."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.core.method import Reconstructs
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.ct.calibration.materials import MATERIALS, basis_of
from hybrid_recon.ct.io.values import line_integrals, stated_noise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.scanners import clinical_scanner
from hybrid_recon.ct.simulate.sinograms import spread_over_columns
from hybrid_recon.ct.simulate.spectral import (
    THRESHOLDS_KEV,
    VIAL_RADIUS,
    VIALS,
    bin_integrals,
    bin_spectra,
    materials_of,
    simulate_bins,
    tiled_detector,
    vial_mask,
    with_vials,
)
from hybrid_recon.ct.subjects import VolumeCase, VolumeCases, read_ct_volume
from hybrid_recon.evaluation.comparison import Score
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.settings import as_flag, as_number


def spectral_scan(
    fine: Tensor,
    geometry: XrayGeometry,
    spectra: np.ndarray,
    photons: float,
    gaps: bool,
    rng: np.random.Generator,
    spread: float = 0.0,
) -> tuple[CtScan, Tensor]:
    """Of materials on a grid twice as fine in the plane: the scan, and the true images (energy, z, y, x) in 1/mm."""
    counts, flats = simulate_bins(fine, geometry, spectra, photons, rng, spread)
    flats = flats[:, None, None, None]
    values = line_integrals(
        counts, flats, bad_pixels=tiled_detector(counts.shape[2], counts.shape[3], rng) if gaps else None
    )
    scan = replace(values, noise=stated_noise(flats, len(flats)), spectra=spectra).scan(geometry)
    return scan, true_bins(fine, spectra)


def true_bins(fine: Tensor, spectra: np.ndarray) -> Tensor:
    """Attenuation in 1/mm, as a mean over each bin's spectrum in air, on a grid half as fine in the plane."""
    return torch.einsum(
        "em,mzyx->ezyx", torch.from_numpy(basis_of(list(MATERIALS), spectra)).float(), avg_pool2d(fine, 2)
    )


class SpectralCase(VolumeCase):
    """One simulated scan with all of its views, and its true images (energy, z, y, x) in 1/mm."""

    def metrics(self, result: Reconstruction) -> dict[int, dict[str, float]]:
        """For each slice. PSNR and SSIM are means over the bins, inside the object, with each bin's own peak.

        The errors in the vials are of all slices together: the worst of any vial in any bin, and that of iodine.
        """
        image = result.image.view_as(self.truth)
        cores = {name: vial_mask(name, image.shape[2:], 0.65 * VIAL_RADIUS) for name in VIALS}
        ratios = [image[..., core].mean((1, 2)) / self.truth[..., core].mean((1, 2)) for core in cores.values()]
        vials = {"insert_error": 100 * float((torch.stack(ratios) - 1).abs().max())}
        if "iodine" in result.maps:
            vials["iodine_error"] = 100 * (
                float(result.maps["iodine"][:, cores["iodine"]].mean()) / VIALS["iodine"][1][2] - 1
            )
        found, peaks = {}, self.truth.amax((1, 2, 3)).tolist()
        for z in range(image.shape[1]):
            region = inside_object(self.truth[-1, z].numpy())
            pairs = zip(image[:, z].numpy(), self.truth[:, z].numpy(), peaks, strict=True)
            bins = [image_metrics(own, truth, region, peak) for own, truth, peak in pairs]
            found[z] = {name: float(np.mean([each[name] for each in bins])) for name in ("psnr", "ssim")} | vials
        return found

    def scores(self, method: str, reconstructor: Reconstructs) -> list[Score]:
        found = self.metrics(reconstructor(self.scan))
        return [Score(f"{self.name}:{z}", self.condition, method, metrics) for z, metrics in found.items()]


class SpectralCases(VolumeCases):
    """The middle slices of each image, shrunk to the size of a limb, turned into water and bone, and given three vials.

    Args:
        photons: for each ray, in all bins together.
        kvp, thresholds_kev: see `bin_spectra`.
        field_mm: the image's side. Voxels are cubes.
        gaps: the detector is tiled, and has bad pixels.
        spread: see `simulate_counts`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        split: str = "test",
        kinds: Sequence[str] = ("ct",),
        photons: float = 20_000,
        kvp: float = 120,
        thresholds_kev: Sequence[float] = THRESHOLDS_KEV,
        slices_per_file: int = 12,
        beam: str = "cone",
        side: int = 128,
        views: int = 360,
        field_mm: float = 120,
        gaps: bool | str = True,
        seed: int = 0,
        spread: float = 0.0,
    ) -> None:
        super().__init__(dataset_dir, split, kinds, slices_per_file, beam, side, views, seed)
        self._spread = as_number("spread", spread, 0, 0.25)
        self._photons, self._tube = as_number("photons", photons, 1), (kvp, thresholds_kev)
        self._voxel, self._gaps = as_number("field_mm", field_mm, 1) / self._side, as_flag("gaps", gaps)

    def case(self, index: int, plant: Plant) -> SpectralCase:
        path, rng = self._files[index], np.random.default_rng([self._seed, index])
        fine = with_vials(materials_of(read_ct_volume(path).middle(self._most, 2 * self._side)))
        geometry = clinical_scanner(self._beam, self._side, fine.shape[1], (self._voxel,) * 2, self._views)
        spectra = bin_spectra(*self._tube)
        scan, truth = spectral_scan(fine, geometry, spectra, self._photons, self._gaps, rng, self._spread)
        if plant is not unchanged:
            planted = plant(fine)
            shadow = bin_integrals(planted, geometry, spectra) - bin_integrals(fine, geometry, spectra)
            scan.line_integrals += spread_over_columns(shadow, self._spread)
            truth = true_bins(planted, spectra)
        return SpectralCase(self._name(path), {"beam": self._beam}, scan, truth)
