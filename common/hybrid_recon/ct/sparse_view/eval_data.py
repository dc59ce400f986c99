"""CT slices, and their scans in the geometries of Ernst et al."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.fields import resample
from hybrid_recon.core.lesions import Plant, unchanged
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.simulate.anatomy import add_needle
from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_counts, simulate_sinogram, spread_over_columns
from hybrid_recon.ct.sparse_view.twins import with_lesions
from hybrid_recon.engine.slicewise.eval_data import SliceCase, SliceCases, SourceSlice, ValidationSlices, evenly_spaced
from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import read_volume
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.settings import as_flag, as_number, choose

_FIELD_MM = 360.0
_WINDOW_HU = (-1000.0, 270.0)  # the paper's normalisation
_NEEDLE_REGION = 32


def read_ct_slices(path: Path, most: int) -> list[SourceSlice]:
    """Up to `most` evenly spaced slices of an image in HU, as squares with water at 1 and air at 0."""
    hounsfield = read_volume(path)
    if hounsfield.min() > -500:
        raise InputError("has no air near -1000, so it is not a CT image in HU; for MRI set modality mri_radial", path)
    volume = (hounsfield / 1000 + 1).clamp_min(0)
    return evenly_spaced(volume, (volume > 0.5).float().mean((1, 2)) > 0.01, most, path)


def paper_geometry(beam: str, side: int = 256, field_mm: float = _FIELD_MM) -> XrayGeometry:
    """The paper's full scan, with columns one pixel wide, scaled to an image of `side` pixels."""
    pixel = field_mm / side
    distances = {"source_to_center_mm": field_mm * 400 / 256, "source_to_detector_mm": field_mm * 550 / 256}
    beams: dict[str, tuple[int, int, dict[str, Any]]] = {
        "fan": (360, 2 * side - 1, {"beam": "fan", **distances}),
        "parallel": (180, math.ceil(side * 2**0.5), {"beam": "parallel"}),
    }
    span, columns, scanner = choose("beam", beam, beams)
    return XrayGeometry(
        angles_deg=np.arange(0, span, 256 / side),
        image_shape=(side, side, 1),
        voxel_mm=(pixel, pixel, pixel),
        columns=columns,
        column_mm=pixel,
        **scanner,
    )


class CtCases(SliceCases):
    """Images in HU. The other arguments are those of `SliceCases`.

    Args:
        beam: `fan` or `parallel`.
        photons: for each ray, as if the image were 360 mm wide; None for no noise.
        needle: adds, at the largest sparsity, each slice with a steel needle in it, scored around the needle's tip.
        spread: see `simulate_counts`; it needs `photons`.
    """

    def __init__(
        self,
        dataset_dir: Path | None = None,
        split: str = "test",
        kinds: Sequence[str] = ("ct",),
        beam: str = "fan",
        photons: float | None = None,
        needle: bool | str = False,
        spread: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(dataset_dir, split, kinds, **options)
        self._geometry, self._needle = paper_geometry(beam, self._side), as_flag("needle", needle)
        self._photons = None if photons is None else as_number("photons", photons, 1)
        self._spread = 0 if photons is None else as_number("spread", spread, 0, 0.25)

    @property
    def _variants(self) -> int:
        return len(self._sparsities) + self._needle

    def _read(self, path: Path) -> list[SourceSlice]:
        return read_ct_slices(path, self._most)

    def _case(
        self, name: str, image: Tensor, regions: dict[str, np.ndarray], variant: int, seed: int, plant: Plant
    ) -> SliceCase:
        rng, sparsity = np.random.default_rng(seed), [*self._sparsities, max(self._sparsities)][variant]
        fine = resample(image, (2 * self._side,) * 2).clamp_min(0)
        if variant == len(self._sparsities):
            fine, tip = add_needle(fine, rng)
            regions = {"needle": np.zeros((self._side, self._side), bool)}
            corner = [max((position - _NEEDLE_REGION) // 2, 0) for position in tip]
            regions["needle"][tuple(slice(start, start + _NEEDLE_REGION) for start in corner)] = True
        geometry = self._geometry.subset(slice(None, None, sparsity))
        sinogram = simulate_sinogram(WATER_PER_MM * fine[None], geometry)
        if self._photons is not None:
            counts = simulate_counts(sinogram, self._photons, rng, spread=self._spread)
            sinogram = -(counts.clamp_min(0.5) / self._photons).log()
        if plant is not unchanged:  # The noise stays the same.
            shadow = simulate_sinogram(WATER_PER_MM * (plant(fine) - fine)[None], geometry)
            sinogram += spread_over_columns(shadow, self._spread)
        noise = None if self._photons is None else [RayNoise(torch.full((1, 1, 1), self._photons))]
        scan = CtScan(sinogram[None], geometry, water_per_mm=WATER_PER_MM, noise=noise)
        truth = 1000 * avg_pool2d(plant(fine)[None], 2)[0] - 1000
        return SliceCase(name, {"sparsity": float(sparsity)}, scan, truth, _WINDOW_HU, regions)


class ValidationTwins(ValidationSlices):
    """As `ValidationSlices`, each beside itself with lesions."""

    def _sample(self, case: SliceCase) -> tuple[Any, Any]:
        problem, truth = super()._sample(case)
        return with_lesions(problem, truth, 24, np.random.default_rng(0))
