"""MRI slices, and their radial scans."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.core.lesions import Plant
from hybrid_recon.engine.slicewise.eval_data import SliceCase, SliceCases, SourceSlice, evenly_spaced
from hybrid_recon.formats.dataset import read_volume
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.mri.simulate.anatomy import mri_like
from hybrid_recon.mri.simulate.dressing import MeasuredArray, required_arrays
from hybrid_recon.mri.simulate.radial import simulate_spokes, spoke_angles
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.settings import as_flag, as_list, as_number


def read_mri_slices(path: Path, most: int) -> list[SourceSlice]:
    """Up to `most` evenly spaced slices that hold anatomy, as squares. CT is given an MRI-like contrast."""
    volume = read_volume(path)
    volume = mri_like(volume) if volume.min() < -900 else volume.clamp_min(0)
    strengths = volume.mean((1, 2))
    return evenly_spaced(volume, strengths > 0.25 * strengths.max(), most, path)


class RadialCases(SliceCases):
    """Magnitude images, scanned with twofold readout oversampling. The other arguments are those of `SliceCases`.

    Args:
        angles: `uniform` or `golden`.
        coils, snr: the simulated array, and the range that each slice's SNR is drawn from.
        dressed: takes the arrays of the split's own scans in turn, with at most `coils` channels; see `read_arrays`.
    """

    def __init__(
        self,
        dataset_dir: Path | None = None,
        split: str = "test",
        kinds: Sequence[str] = ("mri",),
        angles: str = "uniform",
        coils: int = 8,
        snr: float | Sequence[float] = (15, 60),
        dressed: bool | str = False,
        **options: Any,
    ) -> None:
        super().__init__(dataset_dir, split, kinds, **options)
        self._angles, self._coils = angles, coils
        self._snr = [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._dressed = as_flag("dressed", dressed)

    @cached_property
    def _arrays(self) -> Sequence[MeasuredArray | None]:
        return required_arrays(self._dataset_dir, self._split) if self._dressed else [None]

    def _read(self, path: Path) -> list[SourceSlice]:
        return read_mri_slices(path, self._most)

    def _case(
        self, name: str, image: Tensor, regions: dict[str, np.ndarray], variant: int, seed: int, plant: Plant
    ) -> SliceCase:
        rng, sparsity, side = np.random.default_rng(seed), self._sparsities[variant], self._side
        spokes = Spokes.through_centre(spoke_angles(self._angles, max(2 * side // sparsity, 2)), 2 * side, side)
        snr = log_uniform(rng, self._snr[0], self._snr[-1])
        array = self._arrays[seed % len(self._arrays)]
        scanned = simulate_spokes(image, spokes, rng, coils=self._coils, snr=snr, plant=plant, array=array)
        scan = RadialScan(scanned.measured[None, None], spokes.angles_deg, side, noise=scanned.noise)
        truth = root_sum_of_squares(scanned.truth)
        window = 0.0, float(np.quantile(truth.numpy(), 0.99)) or float(truth.max())
        return SliceCase(name, {"sparsity": float(sparsity)}, scan, truth, window, regions)
