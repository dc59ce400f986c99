"""Features (image, channel, y, x) as kernels take them: with channels last, and perhaps a part of wider features."""

from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor

from hybrid_recon.operators._lanes import _at_least, _splat


class Features(NamedTuple):
    """`values` is flat, and a pixel starts `pitch` after the one before it."""

    values: np.ndarray
    pitch: int
    images: int
    channels: int
    rows: int
    columns: int

    @classmethod
    def of(cls, x: Tensor) -> "Features":
        """It shares the memory of `x`, unless that has another layout."""
        (images, channels, rows, columns), pitch = x.shape, x.stride(3)
        if x.stride() != (rows * columns * pitch, 1, columns * pitch, pitch):
            x, pitch = x.permute(0, 2, 3, 1).contiguous(), channels
        values = x.detach().as_strided([(images * rows * columns - 1) * pitch + channels], [1])
        return cls(values.numpy(), pitch, images, channels, rows, columns)


def empty_features(images: int, channels: int, rows: int, columns: int) -> Tensor:
    """NumPy, unlike torch, asks for huge pages, which are much cheaper to touch for the first time."""
    values = np.empty((size := images * channels * rows * columns) + 16, np.float32)
    first = -values.ctypes.data % 64 // 4
    return torch.from_numpy(values[first : first + size]).view(images, rows, columns, channels).permute(0, 3, 1, 2)


@intrinsic
def rectified(typing: Any, lanes: Any, wanted: Any) -> Any:
    """The ReLU of `lanes` if that is `wanted`. NaN stays NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floor = builder.select(values[1], ir.FloatType()(0), ir.FloatType()(float(np.finfo(np.float32).min)))
        return _at_least(builder, _splat(builder, floor, lanes.width), values[0])

    return lanes(lanes, wanted), generate
