"""A CT scan as a run of slabs, which are solved one after another and blended."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.crosstalk import Crosstalk
from hybrid_recon.ct.calibration.hardening import hardening_loss
from hybrid_recon.ct.calibration.noise import RayNoise, estimate_noise, excess_noise, smoothed
from hybrid_recon.ct.grid import covering
from hybrid_recon.ct.low_dose.problem import Slab, bulk_attenuation
from hybrid_recon.ct.parts import Part, cut_into_slabs, with_any
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.spectral.problem import Bins
from hybrid_recon.operators import XrayProjector

_SAMPLED_VALUES = 2**21
_TOLERATED_EXCESS = 2.0


class CtSlabs:
    """What is the same in all slabs is settled here once, so that they agree where they meet.

    Args:
        most_slices: of a slab of a parallel or fan beam, with its overlap; see `cut_into_slabs`.
        materials: that the object is expected to hold; see `hardening_loss`.

    Attributes:
        parts: the slabs' places.
        noise, scales: for each energy. The noise is that before any crosstalk.
        estimated: whether the noise was estimated from the data.
        warnings: about the stated noise.
    """

    def __init__(self, scan: CtScan, most_slices: int | None = None, materials: Sequence[str] = ()) -> None:
        self._materials = materials
        self._scan, self.warnings, self.estimated = scan, list[str](), False
        self.parts = with_any(cut_into_slabs(covering(scan.geometry, scan.line_integrals), most_slices))
        _, views, rows, columns = scan.line_integrals.shape
        order, step = np.argsort(scan.geometry.angles_deg), min(views * rows * columns // _SAMPLED_VALUES + 1, rows)
        sampled = slice(step // 2, None, step)
        self.noise, self.scales = list[RayNoise](), list[float]()
        # The sampled rows are no neighbours, so the noise that rows share is made up for by a factor.
        across, excess = None, 1.0
        if scan.crosstalk:
            across = Crosstalk(scan.crosstalk.columns)
            excess = across.hidden_noise(2) ** 2 * across.variance_share(rows) / scan.crosstalk.variance_share(rows)
        for energy, line_integrals in enumerate(scan.line_integrals):
            sinogram = line_integrals[:, sampled][order]
            self.scales.append(scan.water_per_mm or bulk_attenuation(sinogram, scan.geometry))
            sinogram = across.undone(sinogram) if across else sinogram
            stated = scan.noise and scan.noise[energy].part(order, sampled).times(1 / excess)
            if scan.noise and stated and self._fits(stated, sinogram):
                self.noise.append(scan.noise[energy])
                continue
            measured = None if scan.measured is None else scan.measured[energy, :, sampled][order]
            self.noise.append(estimate_noise(sinogram, measured).times(excess))
            self.estimated = True

    def _fits(self, noise: RayNoise, sinogram: Tensor) -> bool:
        """A detector that integrates gives its flat field in units that are not photons."""
        excess = excess_noise(noise, sinogram)
        fits = 1 / _TOLERATED_EXCESS <= excess <= _TOLERATED_EXCESS
        if not fits and not self.warnings:
            self.warnings.append(
                f"The data is {excess:.2g} times as rough as `photons` implies, so its noise was estimated instead."
            )
        return fits

    def bins_of(self, part: Part) -> Bins:
        """Where the scan's spectra are known, its beam hardening is undone."""
        projector = XrayProjector(part.geometry)
        sinograms, masks = zip(*(self._scan.rays_of(part, energy) for energy in range(len(self.scales))), strict=True)
        bins = Bins(
            Slab.of(projector, sinogram, noise.part(part.views, part.rows), measured, scale, self._scan.crosstalk)
            for sinogram, noise, measured, scale in zip(sinograms, self.noise, masks, self.scales, strict=True)
        )
        if part.held is not None:
            bins = Bins(slab.holding(torch.from_numpy(part.held)[..., None]) for slab in bins)
        if self._scan.spectra is not None:
            variances = torch.stack([slab.variance * slab.scale**2 for slab in bins])
            losses = hardening_loss(
                torch.stack([slab.sinogram * slab.scale for slab in bins]),
                variances,
                self._scan.spectra,
                self._materials,
            )
            for slab, loss in zip(bins, losses, strict=True):
                # The correction is about quadratic, so its slope, which magnifies the noise, is twice its share.
                share = smoothed(loss) / (smoothed(slab.sinogram).abs_() * slab.scale + 0.1)
                slab.variance.mul_((1 + 2 * share).square_())
                slab.sinogram.add_(loss, alpha=1 / slab.scale)
        return bins
