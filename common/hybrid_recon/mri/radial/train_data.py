"""The training stream for radial MRI."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.fields import coordinates, log_uniform, resample, squared
from hybrid_recon.core.slices import SliceProblem
from hybrid_recon.engine.slicewise.eval_data import SourceSlice
from hybrid_recon.engine.slicewise.train_data import SliceStream
from hybrid_recon.engine.subjects import (
    Transform,
)
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.radial import calibrate_spokes
from hybrid_recon.mri.radial.eval_data import read_mri_slices
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.simulate.anatomy import vary_anatomy
from hybrid_recon.mri.simulate.dressing import TrainingArrays
from hybrid_recon.mri.simulate.radial import simulate_spokes, spoke_angles
from hybrid_recon.settings import as_list, as_number

_REFINEMENT = 1.5


class RadialStream(SliceStream):
    """Uniform and golden spokes, calibrated just as at inference. The other arguments are those of `SliceStream`.

    Args:
        coils: the channel counts to draw from.
        snr: the range to draw from.
        dressed_share: of the slices, which get the array of a scan in the folder, if it has any; see `read_arrays`.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        kinds: Sequence[str] = ("mri",),
        sides: Sequence[int] = (256,),
        views: Sequence[float] = (24, 160),
        coils: Sequence[int] = (8,),
        snr: Sequence[float] = (8, 300),
        seed: int = 0,
        transform: Transform | None = None,
        dressed_share: float = 0.0,
    ) -> None:
        super().__init__(dataset_dir, kinds, sides, views, seed, transform)
        self._coils, self._snr = as_list(coils), [as_number("snr", value, 1e-3) for value in as_list(snr)]
        self._arrays = TrainingArrays(dataset_dir, dressed_share)

    def _read(self, path: Path) -> list[SourceSlice]:
        return read_mri_slices(path, 64)

    def _sample(
        self, side: int, views: int, rng: np.random.Generator, shared: np.random.Generator
    ) -> tuple[SliceProblem, Tensor]:
        order = str(rng.choice(["uniform", "golden"]))
        angles = spoke_angles(order, views) + rng.choice([0, rng.uniform(0, 360)])
        spokes = Spokes.through_centre(angles, side * int(shared.choice([1, 2, 2, 2, 2, 2])), side)
        # A real scan's delays are never corrected exactly.
        true_spokes = spokes.delayed(rng.normal(0, 0.02, 3) * (rng.random() < 0.3))
        coils, snr = int(shared.choice(self._coils)), log_uniform(rng, self._snr[0], self._snr[-1])
        image, array = self._anatomy(side, rng), self._arrays.draw(rng)
        scanned = simulate_spokes(image, true_spokes, rng, coils=coils, snr=snr, refinement=_REFINEMENT, array=array)
        calibrated = calibrate_spokes(scanned.measured, spokes, scanned.noise if rng.random() < 0.5 else None)
        problem = calibrated.problem.normalised()
        target = (calibrated.maps.conj() * mix_coils(calibrated.mixing, scanned.truth)).sum(0, keepdim=True)
        return problem, target / problem.scale

    def _anatomy(self, side: int, rng: np.random.Generator) -> Tensor:
        """A varied slice; in a small image often only a round part of one, so that its detail has the usual size."""
        source, zoom = self._draw(rng), max(256 / side, 1) ** rng.uniform(-0.2, 0.9)
        image = squared(vary_anatomy(resample(source, (min(round(max(zoom, 1.2) * side), len(source)),) * 2), rng))
        if zoom < 1.25:
            return image
        size = round(len(image) / zoom)
        top, left = (round((len(image) - size) * rng.uniform(0.2, 0.8)) for _ in range(2))
        window = (12 * (rng.uniform(0.85, 1) - torch.hypot(*coordinates((size, size))))).clamp(0, 1)
        part = image[top : top + size, left : left + size] * window
        return part if part.mean() > 0.03 * image.max() else image
