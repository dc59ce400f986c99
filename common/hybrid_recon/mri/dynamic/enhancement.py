"""Where and when a dynamic series (frame, z, y, x) takes up contrast."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor


def most_enhancing(series: Tensor) -> Tensor:
    """The connected voxels (z, y, x) that gain at least 70% as much as the place that gains most."""
    count = max(len(series) // 8, 1)
    gain = ndimage.gaussian_filter((series[-4 * count :].mean(0) - series[:count].mean(0)).numpy(), (0, 1.5, 1.5))
    labels, _ = ndimage.label(gain >= min(0.7 * gain.max(), gain.max()))
    return torch.from_numpy(labels == labels.flat[gain.argmax()])


def curves_by_peak_time(series: Tensor) -> dict[str, np.ndarray]:
    """The mean curves of the enhancing voxels that peak first, in between and last."""
    step = max(series[0].numel() // 50_000, 1)
    curves = series.flatten(1)[:, ::step].numpy()
    gains = curves.max(0) - curves[0]
    curves = curves[:, gains >= 0.3 * np.quantile(gains, 0.998)]
    by_time = np.argsort(ndimage.uniform_filter1d(curves, 3, axis=0).argmax(0), kind="stable")
    groups = np.split(by_time, [len(by_time) // 10, len(by_time) // 2])
    names = ("the tenth that peaks first", "the next four tenths", "the half that peaks last")
    return {name: curves[:, group].mean(1) for name, group in zip(names, groups, strict=True) if len(group)}
