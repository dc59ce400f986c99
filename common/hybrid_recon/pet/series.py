"""List mode as a series of frames: when each is, and their results as one."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.figures import Figure, Plot
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.pet.scan import PetScan

_MOST_FRAMES = 1000
_SUMMED, _AVERAGED = ("prompts",), ("expected_over_measured", "scatter_fraction", "scatter_scale")


def frame_times(scan: PetScan, lengths: Sequence[float]) -> list[tuple[float, float]]:
    """Each frame's start and duration in seconds. A single length is repeated as often as it fits."""
    if scan.read_frame is None or scan.duration_s is None:
        raise InputError("has no events with times, so it cannot be cut into frames")
    count = len(lengths) if len(lengths) > 1 else max(int(scan.duration_s / lengths[0] + 1e-6), 1)
    if count > _MOST_FRAMES:
        raise InputError(f"would make {count} frames, over the limit of {_MOST_FRAMES}; make `frames` longer")
    lengths = lengths if len(lengths) > 1 else [lengths[0]] * count
    if sum(lengths) > scan.duration_s + 1e-6:
        raise InputError(f"lasts {scan.duration_s:g} s, which is less than the {sum(lengths):g} asked for")
    check_size((count, *scan.grid.shape), 32)
    return list(zip(itertools.accumulate(lengths, initial=0.0), lengths, strict=False))


def joined(results: Sequence[Reconstruction], times: Sequence[tuple[float, float]], zero_s: float) -> Reconstruction:
    """Diagnostics are those of the worst frame. `zero_s` is the time of the first event."""
    first, (starts, lengths) = results[0], np.array(times).T
    image, plain, residual = (
        torch.stack([getattr(each, name) for each in results]) for name in ("image", "plain", "residual")
    )
    diagnostics = worst_diagnostics(results)
    diagnostics |= {"frame_starts_s": (zero_s + starts).round(6).tolist(), "frame_durations_s": lengths.tolist()}
    even, plain_frames = len(set(lengths)) == 1, plain
    if even:  # An even series in time is compared as a whole.
        plain, residual = (part.square().mean(0, keepdim=True).sqrt() for part in (plain, residual))
    return replace(
        first,
        image=image,
        plain=plain,
        plain_frames=plain_frames if even else None,
        residual=residual,
        diagnostics=diagnostics,
        evidence=Evidence.joined([each.evidence for each in results], torch.stack),
        warnings=list(dict.fromkeys(warning for each in results for warning in each.warnings)),
        maps={name: torch.stack([each.maps[name] for each in results]) for name in first.maps},
        frame_seconds=float(lengths[0]) if even else None,
        figures=[_curves(image, zero_s + starts + lengths / 2, first.units), *results[-1].figures],
    )


def worst_diagnostics(results: Sequence[Reconstruction]) -> dict[str, Any]:
    """But for the sum of the counts, and the mean of their ratios."""
    values = {
        name: [each.diagnostics[name] for each in results if name in each.diagnostics]
        for each in results
        for name in each.diagnostics
    }
    return {
        name: sum(each) if name in _SUMMED else sum(each) / len(each) if name in _AVERAGED else max(each)
        for name, each in values.items()
    }


def _curves(series: torch.Tensor, middles: np.ndarray, units: str) -> Figure:
    mean = series.mean(0)
    level = mean.square().sum() / mean.sum().clamp_min(1e-30)
    regions = {"the body": mean >= 0.1 * level, "its most active part": mean >= level.minimum(mean.max())}
    curves = {name: series[:, region].mean(1).numpy() for name, region in regions.items()}
    plot = Plot("Mean activity", middles, curves, "Time (s)", units or "Activity")
    return Figure("Frames", "Any section on scatter is of the last frame.", [plot])
