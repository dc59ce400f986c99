"""What a plane is shown of those beside it: its neighbours in a volume, or its other echoes or frames."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from acs_bundle.layers import to_channels, to_complex

CHANNELS = 12
PROPOSALS = 2  # The first channels are so many complex changes, of which the network takes a share in each pixel.
GAIN = 8.0  # of those changes, as features

_WINDOW, _FLAT_VARIANCE = 7, 3e-3
_FADING_OF_PLANES, _FADING_OF_FRAMES = 0.35, 0.75  # of a plane's weight, with each step away


def context(images: Tensor, messages: Tensor, frames: bool) -> Tensor:
    """(plane, CHANNELS, row, column), for two or more complex `images` (plane, row, column) in their order.

    Args:
        messages: (plane, 5, row, column), what each one's data last corrected, and its memory.
        frames: whether each measured other samples of k-space, so that their errors differ.
    """
    order = torch.arange(len(images), device=images.device)
    before, after = (order - 1).abs(), order[-1] - (order[-2] - order).abs()  # mirrored at the ends
    distances = (order[:, None] - order).abs()
    weights = (_FADING_OF_FRAMES if frames else _FADING_OF_PLANES) ** distances * (distances > 0)
    with torch.autocast(images.device.type, enabled=False):
        others = torch.tensordot((weights / weights.sum(1, keepdim=True)).to(images.dtype), images, 1)
    changes = (
        (images[before] + images[after]) / 2 - images,
        _in_the_contrast_of(images, others) - images,
        (images[after] - images[before]) / 2,
    )
    kind = torch.full_like(messages[:, :1], 1 if frames else -1)
    return torch.cat(
        [*(GAIN * to_channels(each) for each in changes), (messages[before] + messages[after]) / 2, kind], 1
    )


def _in_the_contrast_of(images: Tensor, others: Tensor) -> Tensor:
    """The linear function of `others` that fits `images` best around each pixel, as in a guided filter."""
    with torch.no_grad():
        mean, other_mean = _local_mean(images), _local_mean(others)
        covariance = _local_mean(images * others.conj()) - mean * other_mean.conj()
        variance = _local_mean(others * others.conj()) - other_mean * other_mean.conj()
        slope = (covariance + _FLAT_VARIANCE) / (variance.real + _FLAT_VARIANCE)
        slope, offset = _local_mean(slope), _local_mean(mean - slope * other_mean)
    return slope * others + offset


def _local_mean(images: Tensor) -> Tensor:
    channels = to_channels(images).flatten(0, 1)[None].contiguous(memory_format=torch.channels_last)
    for window in ((_WINDOW, 1), (1, _WINDOW)):
        channels = avg_pool2d(channels, window, 1, (window[0] // 2, window[1] // 2), count_include_pad=False)
    return to_complex(channels[0].unflatten(0, (-1, 2)))
