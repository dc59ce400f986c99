"""The pictures of a dynamic series (frame, z, y, x) in a report."""

import io

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from hybrid_recon.app.report.words import number
from hybrid_recon.mri.dynamic.enhancement import curves_by_peak_time, most_enhancing


def _times(series: Tensor, frame_seconds: float | np.ndarray | None) -> np.ndarray:
    """From the time between frames, or from each frame's own."""
    return frame_seconds if isinstance(frame_seconds, np.ndarray) else (frame_seconds or 1) * np.arange(len(series))


def phases(series: Tensor, frame_seconds: float | np.ndarray | None) -> dict[str, np.ndarray]:
    """The slice that enhances most: at the start, when the earliest voxels peak, when the whole does, and last."""
    z = int(most_enhancing(series).sum((1, 2)).argmax())
    earliest = next(iter(curves_by_peak_time(series).values()))
    frames = {
        "First frame": 0,
        "Early peak": int(earliest.argmax()),
        "Overall peak": int(series.mean((1, 2, 3)).argmax()),
    }
    frames["Last frame"] = len(series) - 1
    times = _times(series, frame_seconds)
    return {f"{name}, {number(times[frame])} s, z = {z}": series[frame, z].numpy() for name, frame in frames.items()}


def curves_png(series: Tensor, frame_seconds: float | np.ndarray | None) -> bytes:
    figure = Figure((5.6, 4), layout="constrained")
    axes, region = figure.add_subplot(), most_enhancing(series)
    curves = curves_by_peak_time(series) | {"the region that gains most": series[:, region].mean(1).numpy()}
    for name, curve in curves.items():
        axes.plot(_times(series, frame_seconds), curve, ".-", label=name)
    axes.set(xlabel="Time (s)", ylabel="Mean signal")
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 6))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, title="Of the enhancing voxels")
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()
