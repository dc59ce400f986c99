"""Where and when a dynamic series (frame, z, y, x) takes up contrast."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

_BASELINE_SHARE = 8  # The first eighth of the frames is before the agent comes, and the last half is after.
_SMOOTHING = (0, 1.5, 1.5)  # voxels (z, y, x), so that noise does not pass for the peak
_REGION_LEVEL, _ENHANCING_LEVEL = 0.7, 0.3  # shares of the greatest gain
_GREATEST_GAIN = 0.998  # as a quantile, which a few spikes do not move
_MOST_VOXELS = 50_000  # enough for a mean curve


def most_enhancing(series: Tensor) -> Tensor:
    """The connected voxels (z, y, x) that gain at least 70% as much as the place that gains most."""
    count = max(len(series) // _BASELINE_SHARE, 1)
    gain = ndimage.gaussian_filter(
        (series[-_BASELINE_SHARE // 2 * count :].mean(0) - series[:count].mean(0)).numpy(), _SMOOTHING
    )
    labels, _ = ndimage.label(gain >= min(_REGION_LEVEL * gain.max(), gain.max()))
    return torch.from_numpy(labels == labels.flat[gain.argmax()])


def curves_by_peak_time(series: Tensor) -> dict[str, np.ndarray]:
    """The mean curves of the enhancing voxels that peak first, in between and last."""
    step = max(series[0].numel() // _MOST_VOXELS, 1)
    curves = series.flatten(1)[:, ::step].numpy()
    gains = curves.max(0) - curves[0]
    curves = curves[:, gains >= _ENHANCING_LEVEL * np.quantile(gains, _GREATEST_GAIN)]
    by_time = np.argsort(ndimage.uniform_filter1d(curves, 3, axis=0).argmax(0), kind="stable")
    groups = np.split(by_time, [len(by_time) // 10, len(by_time) // 2])
    names = ("the tenth that peaks first", "the next four tenths", "the half that peaks last")
    return {name: curves[:, group].mean(1) for name, group in zip(names, groups, strict=True) if len(group)}
