"""The training stream for sparse-view CT."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.crosstalk import Crosstalk
from hybrid_recon.core.fields import log_uniform
from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.simulate.anatomy import random_phantom, vary_slice
from hybrid_recon.ct.simulate.flaws import random_crosstalk, with_leftovers
from hybrid_recon.ct.simulate.sinograms import simulate_sinogram
from hybrid_recon.ct.sparse_view.eval_data import read_ct_slices
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.ct.sparse_view.twins import with_lesions
from hybrid_recon.engine.slicewise.eval_data import SourceSlice
from hybrid_recon.engine.slicewise.train_data import SliceStream
from hybrid_recon.engine.subjects import (
    Transform,
    transformed_slice,
)
from hybrid_recon.operators import XrayGeometry
from hybrid_recon.settings import as_count, as_flag, as_number

_WHOLE_SLICE = 512  # pixels a side


class CtStream(SliceStream):
    """Each slice is seen by a random fan or parallel scanner. The other arguments are those of `SliceStream`.

    Args:
        phantom_share: how many of the slices are random phantoms.
        lesions: above 0, each sample is `Twins` that differ by up to this many.
        close_up_share: how many of the real slices are seen in smaller pixels, down to about 0.4 mm.
        twins: without it, a sample with lesions is only the one of its `Twins` that has them.
    """

    def __init__(
        self,
        dataset_dir: Path | None,
        kinds: Sequence[str] = ("ct",),
        sides: Sequence[int] = (256,),
        views: Sequence[float] = (12, 110),
        phantom_share: float = 0.35,
        seed: int = 0,
        transform: Transform | None = None,
        lesions: int = 0,
        close_up_share: float = 0.0,
        twins: bool = True,
    ) -> None:
        super().__init__(dataset_dir, kinds, sides, views, seed, transform)
        self._phantoms = as_number("phantom_share", phantom_share, 0, 1)
        self._lesions, self._twins = as_count("lesions", lesions, 0), as_flag("twins", twins)
        self._close_ups = as_number("close_up_share", close_up_share, 0, 1)

    def _read(self, path: Path) -> list[SourceSlice]:
        return read_ct_slices(path, 64)

    def _transformed(self, image: Tensor, pixel_mm: float, rng: np.random.Generator) -> Tensor:
        hounsfield = transformed_slice(self._transform, "ct", 1000 * image - 1000, pixel_mm, rng)
        return (hounsfield / 1000 + 1).clamp_min(0)

    def _sample(self, side: int, views: int, rng: np.random.Generator, shared: np.random.Generator) -> tuple[Any, Any]:
        if rng.random() < self._phantoms:
            fine = random_phantom(2 * side, rng)
        else:
            zoom = rng.uniform(0.85, 1.2) * max(256 / side, 1) ** rng.uniform(0, 1.2)
            zoom = zoom if rng.random() >= self._close_ups else log_uniform(rng, 1, 3.5) * 256 / side
            image = self._draw(rng)
            # An image that is cut from a slice keeps the size of its anatomy.
            fine = vary_slice(image, 2 * side, max(zoom * min(len(image) / _WHOLE_SLICE, 1), 0.85), rng)
        geometry = _random_scanner(side, views, rng)
        sinogram, crosstalk = _spoiled(simulate_sinogram(fine[None], geometry, int(rng.integers(1, 3))), side, rng)
        water = 1.0 if shared.random() < 0.8 else None
        problem = Slice(XrayViews(geometry), sinogram, None, water=water, crosstalk=crosstalk).normalised()
        truth = avg_pool2d(fine[None], 2) / problem.scale
        if not self._lesions:
            return problem, truth
        twins, lesions = with_lesions(problem, truth, self._lesions, rng)
        return twins if self._twins else twins.lesioned, lesions


def _random_scanner(side: int, views: int, rng: np.random.Generator) -> XrayGeometry:
    """Lengths are in pixels. Some detectors see the corners of the image, and some only its inscribed circle."""
    fan, radius = rng.random() < 0.6, side * rng.uniform(0.5, 0.72)
    beam: dict[str, Any] = {"beam": "parallel"}
    span, magnification = 180.0, 1.0
    if fan:
        source, magnification = side * log_uniform(rng, 1.1, 3.5), rng.uniform(1.3, 2)
        beam = {"beam": "fan", "source_to_center_mm": source, "source_to_detector_mm": source * magnification}
        span = 360.0 if rng.random() < 0.9 else 180 + 2 * np.degrees(np.arcsin(radius / source))
        radius /= np.sqrt(1 - (radius / source) ** 2)
    # Keeping every nth view leaves a shorter last gap.
    angles = np.arange(views) * span / (views - rng.choice([0, rng.uniform(0, 0.8)]))
    if rng.random() < 0.1:
        angles = np.sort(angles + rng.uniform(-0.4, 0.4, views) * span / views)
    spacing = rng.choice([1.0, rng.uniform(0.6, 1.2)])
    return XrayGeometry(
        angles_deg=angles + rng.choice([0, rng.uniform(0, 360)]),
        image_shape=(side, side, 1),
        voxel_mm=(1.0, 1.0, 1.0),
        columns=round(2 * radius / spacing) + 2,
        column_mm=spacing * magnification,
        column_offset_mm=rng.uniform(-1, 1),
        **beam,
    )


def _spoiled(sinogram: Tensor, side: int, rng: np.random.Generator) -> tuple[Tensor, Crosstalk | None]:
    """Often with noise, crosstalk, rings, drift, flicker and a hardened beam; and the estimate of the crosstalk."""
    peak = float(sinogram.max())
    if rng.random() < 0.35 or not peak:
        return sinogram, None

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal(shape, np.float32))

    # Growing with the root of the side, noise hides the same detail in an image of any size.
    level, (views, _, columns) = log_uniform(rng, 0.015, 1.5) * side**0.5, sinogram.shape
    noise = level * normal(views, 1, columns) * torch.exp(rng.uniform(0.3, 3) * (sinogram / peak - 0.7))
    if rng.random() < 0.5:
        noise += level * rng.uniform(0, 0.3) * normal(views, 1, 1)
        hardened = sinogram * (1 - rng.uniform(0, 0.06) * sinogram / peak)
        sinogram = hardened * (sinogram.sum() / hardened.sum())
    crosstalk, found = random_crosstalk(rng)
    return crosstalk.spread(with_leftovers(sinogram, 2 * level, rng) + noise), found
