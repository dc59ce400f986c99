"""A `PetWalk` in plain torch operations, a view at a time, for devices that the kernels do not serve."""

import torch
from torch import Tensor

from hybrid_recon.operators.pet._walk import PetWalk


def gather(walk: PetWalk, image: Tensor) -> Tensor:
    """(pixel, plane) -> (bin, view, row, column)."""
    return torch.stack([_view(walk, image, view) for view in range(len(walk.steps))], 1)


def scatter(walk: PetWalk, sinogram: Tensor, image_shape: tuple[int, int]) -> Tensor:
    """The adjoint, which is the gradient of a linear map."""
    image = sinogram.new_zeros(image_shape, requires_grad=True)
    with torch.enable_grad():
        for view, values in enumerate(sinogram.detach().unbind(1)):
            _view(walk, image, view).backward(values)
    assert image.grad is not None
    return image.grad


def _view(walk: PetWalk, image: Tensor, view: int) -> Tensor:
    steps, pixel, step_stride, cross_stride, cross, cross_step, start, length = (
        torch.as_tensor(field[view, :, None], device=image.device) for field in walk[:8]
    )
    rise, secant = (torch.as_tensor(f[view % len(f)], device=image.device) for f in (walk.rise, walk.secant))
    table = torch.as_tensor(walk.tof_table[:-1].T, device=image.device)
    step = torch.arange(max(int(steps.max()), 1), device=image.device)
    taken = step < steps
    cross, distance = (cross + step * cross_step) * taken, (start + step * length) * taken
    near = (pixel + step * step_stride + cross.long() * cross_stride) * taken
    sheets = torch.lerp(image[near], image[near + cross_stride], cross.frac().float()[..., None])
    segments = []
    for segment, (rows, stride) in enumerate(zip(walk.rows.tolist(), walk.stride.tolist(), strict=True)):
        plane = (int(walk.first_plane[segment]) + distance * rise[:, segment, None])[..., None]
        lower = plane.long() + torch.arange(rows * stride + stride - 1, device=image.device)
        upper = (lower + 1).clamp_max(image.shape[1] - 1)
        shifted = torch.lerp(sheets.gather(2, lower), sheets.gather(2, upper), plane.frac().float())
        entry = (distance * (secant[:, segment, None] * walk.tof_scale) + walk.tof_middle).long()
        weights = table[:, entry.clamp(0, table.shape[1] - 1)] * (taken * length * secant[:, segment, None]).float()
        lines = torch.einsum("bcs,csz->bzc", weights, shifted)
        segments.append(lines if stride == 1 else (lines[:, :-2:2] + 2 * lines[:, 1::2] + lines[:, 2::2]) / 4)
    return torch.cat(segments, 1)
