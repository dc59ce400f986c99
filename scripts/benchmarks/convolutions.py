"""Each network's convolutions alone, with our kernels and in plain torch. The peer has channels last, as ours do."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import torch
from torch import nn

from hybrid_recon.bundle import accelerate
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from scripts.benchmarks.timing import Figures, race, run_benchmarks

# What each `forward` takes for a slice of 256², or for a few of them.
_INPUTS = {
    "acs": (1, 16, 256, 256),
    "dcnwpdc": (1, 8, 256, 256),
    "deep_ir": (1, 2, 8, 256, 256),
    "dip_multitasking": (16, 30, 48, 88),
    "dir_pcct": (1, 3, 8, 256, 256),
    "hyper_dpr": (2, 12, 256, 256),
    "pd_unet": (1, 6, 256, 256),
}


def beside_torch(make: Callable[[], nn.Module], shape: tuple[int, ...], repeats: int) -> Figures:
    """`inference` and `training` are plain torch's time over ours; the second has the backward pass too."""
    plain, x = make(), torch.rand(shape)
    x = x.contiguous(memory_format=torch.channels_last) if x.ndim == 4 else x
    fast, figures = accelerate(deepcopy(plain)), {}
    steps = {"inference": torch.no_grad()(lambda each: each(x)), "training": lambda each: each(x).sum().backward()}
    for name, step in steps.items():
        times = race(partial(step, fast), partial(step, plain), repeats + 1)  # The first loads the kernels.
        figures[name] = times["peer_seconds"] / times["seconds"]
    return figures


def _layer(width: int) -> nn.Module:
    return nn.Conv2d(width, width, 3, padding=1).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


BENCHMARKS = {
    f"layer_{width}": partial(beside_torch, partial(_layer, width), (1, width, 128, 128)) for width in (32, 64)
}
BENCHMARKS |= {
    name: partial(beside_torch, partial(build, bundle_root(name), "network_def", {}), shape)
    for name, shape in _INPUTS.items()
}

if __name__ == "__main__":
    run_benchmarks(__doc__, BENCHMARKS, repeats=10)
