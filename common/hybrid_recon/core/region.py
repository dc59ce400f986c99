"""A part of an image, on voxels of its own. All that the rays cross is solved, so its values are the whole image's."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Reconstruction

_MARGIN = 8  # voxels around the region that its splines are fitted to


def on_region(result: Reconstruction, region: ImageGrid) -> Reconstruction:
    """The region's axes are the image's. Marks and parts that lie beyond it are left out; the verdict stays."""
    to_whole = np.linalg.solve(result.grid.affine, region.affine)
    steps, starts = np.diag(to_whole)[2::-1], to_whole[2::-1, 3]

    def resampled(volumes: Tensor, order: int = 3) -> Tensor:
        last = np.array(volumes.shape[-3:]) - 1
        low = np.floor(starts - _MARGIN).clip(0, last).astype(int)
        high = np.ceil(starts + steps * region.shape[::-1] + _MARGIN).clip(0, last).astype(int) + 1
        near = volumes.reshape(-1, *volumes.shape[-3:])[:, *map(slice, low, high)].float().numpy()
        own = [
            ndimage.affine_transform(
                each, np.diag(steps), starts - low, region.shape[::-1], order=order, mode="nearest"
            )
            for each in near
        ]
        return torch.from_numpy(np.stack(own)).view(*volumes.shape[:-3], *region.shape[::-1]).to(volumes.dtype)

    def inside(marks: list[dict[str, Any]]) -> list[dict[str, Any]]:
        moved = [mark | {"voxel": np.rint(region.voxel_at(mark["position_mm"])).astype(int).tolist()} for mark in marks]
        return [
            mark for mark in moved if all(0 <= at < size for at, size in zip(mark["voxel"], region.shape, strict=True))
        ]

    sources, parts = np.rint(starts[0] + steps[0] * np.arange(region.shape[2])), []
    for part in result.fidelity["parts"]:
        if len(own := np.flatnonzero((sources >= part["slices"][0]) & (sources <= part["slices"][1]))):
            parts.append(part | {"slices": [int(own[0]), int(own[-1])]})
    return replace(
        result,
        grid=region,
        image=resampled(result.image),
        plain=resampled(result.plain),
        residual=resampled(result.residual, 1),
        maps={name: resampled(each) for name, each in result.maps.items()},
        covered=None if result.covered is None else resampled(result.covered, 0),
        scores=None if result.scores is None else resampled(result.scores, 0),
        fidelity=result.fidelity | {"parts": parts, "spots": inside(result.fidelity["spots"])},
        probe=result.probe and result.probe | {"lesions": inside(result.probe["lesions"])},
    )
