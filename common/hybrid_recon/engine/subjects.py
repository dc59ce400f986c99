"""Training subjects as TorchIO's, and the transforms that a `train.yaml` applies to them.

Volumes are (z, y, x) and voxel sizes (x, y, z), as everywhere else. Inference never imports this module.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torchio as tio
from torch import Tensor

from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.formats.dataset import read_volume
from hybrid_recon.formats.images import read_affine

Transform = Callable[[tio.Subject], tio.Subject]

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_FEWEST_SLICES = 4
_SAME_PLACE_MM = 0.01  # Headers round their numbers differently.


def image_of(volume: Tensor, affine: np.ndarray) -> tio.ScalarImage:
    """`affine` takes a voxel's (x, y, z, 1) to TorchIO's RAS millimetres."""
    return tio.ScalarImage(tensor=volume.permute(2, 1, 0)[None], affine=affine)


def volume_of(image: tio.Image) -> Tensor:
    return image.data[0].permute(2, 1, 0).float().contiguous()


def read_subject(files: Mapping[str, Path]) -> tio.Subject:
    """The images by name, all on the grid of the first. Where one does not reach, it has its lowest value."""
    images = {name: image_of(read_volume(path), _LPS_TO_RAS @ read_affine(path)) for name, path in files.items()}
    first = next(iter(images.values()))
    for name, image in images.items():
        if image.shape != first.shape or not np.allclose(image.affine, first.affine, atol=_SAME_PLACE_MM):
            lowest = image.data.min()
            image.set_data(image.data - lowest)
            moved = tio.Resample((first.spatial_shape, first.affine), antialias=True)(thickened(image)).data
            if not moved.any():
                raise InputError(f"does not overlap {next(iter(files.values())).name}, by their headers", files[name])
            images[name] = tio.ScalarImage(tensor=moved + lowest, affine=first.affine)
    return tio.Subject(images)


def as_transform(transform: Transform | Sequence[Transform] | None) -> Transform | None:
    """The `transform` of a config: one of TorchIO's, any function of a `Subject`, or a list of those."""
    steps = list(transform) if isinstance(transform, list | tuple) else [] if transform is None else [transform]
    if not all(map(callable, steps)):
        raise SettingError("transform must be a TorchIO transform, such as {_target_: torchio.RandomFlip}, or a list")
    return tio.Compose(steps) if steps else None


def transformed(
    transform: Transform | None, volumes: Mapping[str, Tensor], voxel_mm: Sequence[float], rng: np.random.Generator
) -> tuple[list[Tensor], tuple[float, float, float]]:
    """The volumes, in their order, and their voxel size after `transform`, whose random draws follow `rng`."""
    if transform is None:
        return list(volumes.values()), (voxel_mm[0], voxel_mm[1], voxel_mm[2])
    affine = _LPS_TO_RAS @ np.diag([*voxel_mm, 1.0])
    with torch.random.fork_rng([]):
        torch.manual_seed(int(rng.integers(2**62)))
        subject = transform(tio.Subject({name: image_of(volume.clone(), affine) for name, volume in volumes.items()}))
    if not isinstance(subject, tio.Subject) or len({subject[name].shape for name in volumes if name in subject}) != 1:
        raise SettingError(f"transform must return a Subject whose images ({', '.join(volumes)}) share one grid")
    return [volume_of(subject[name]) for name in volumes], subject.spacing


def transformed_slice(
    transform: Transform | None, name: str, image: Tensor, pixel_mm: float, rng: np.random.Generator
) -> Tensor:
    """The same for one slice (y, x)."""
    (volume,), _ = transformed(transform, {name: image[None]}, (pixel_mm,) * 3, rng)
    return volume[len(volume) // 2]


def thickened(images: Any) -> Any:
    """A subject or image with its last slice repeated, if it has fewer than ITK can smooth."""
    return tio.Pad((0, 0, 0, 0, 0, max(_FEWEST_SLICES - images.spatial_shape[2], 0)), padding_mode="edge")(images)
