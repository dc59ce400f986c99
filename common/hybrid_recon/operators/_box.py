"""The mean over a small square, which torch's pooling takes several times as long for."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_VALUES_AT_ONCE = 2**18


def in_runs(images: Tensor) -> tuple[Tensor, ...]:
    """(image, y, x) in runs of images that stay in a CPU's cache from one step to the next."""
    return images.split(max(_VALUES_AT_ONCE // images[0].numel(), 1) if images.device.type == "cpu" else len(images))


def box_mean(images: Tensor, side: int) -> Tensor:
    """Of (image, y, x), over an odd `side`. The edges are repeated."""
    (_, rows, columns), means = images.shape, []
    for run in in_runs(images):
        x = pad(run, [side // 2] * 4, "replicate")
        x = sum((x[:, i : i + rows] for i in range(1, side)), x[:, :rows])
        means.append(sum((x[..., j : j + columns] for j in range(1, side)), x[..., :columns]).div_(side**2))
    return torch.cat(means)
