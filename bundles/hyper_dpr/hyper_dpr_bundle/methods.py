"""HYPER DPR and its baselines. Each takes a scan's problem and the networks, and returns (z, y, x)."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hybrid_recon import SettingError
from hybrid_recon.bundle import as_count, as_list, as_number, choose, suggestion, without_weights
from hybrid_recon.operators import gaussian_blur
from hybrid_recon.pet import Emission
from hyper_dpr_bundle.network import Dpr, Evidence

_BLOCK_KEYS = ("iterations", "subsets", "network", "fusion")


def hyper_dpr(
    emission: Emission, network: Dpr, *, blocks: Sequence[Mapping[str, Any]], fusion: float | None, strength: float = 1
) -> Tensor:
    """Each block: x_em = OSEM(x), and then x = (1 − w) x_em + w CNN(x_em).

    w is `strength` times the block's own `fusion`, or else the one given, or else the weights' own.
    """
    x = noise = first = None
    strength, fusion = as_number("strength", strength, 0, 1), network.fusion() if fusion is None else fusion
    for iterations, subsets, name, w in [_settings(block, fusion) for block in as_list(blocks)]:
        x_em, spread = emission.osem(x, iterations, subsets)
        first, noise = (x_em, spread) if noise is None else (first, noise)
        evidence = Evidence.of(x_em, noise, emission.scan, first if name == "enhance" else None)
        x = torch.lerp(x_em, network.volume(name, evidence), strength * w).clamp_min(0) if x_em.any() else x_em
    if x is None:
        raise SettingError("blocks is empty")
    return x


def osem_denoiser(emission: Emission, network: Dpr, *, iterations: int, subsets: int, fusion: float | None) -> Tensor:
    """CNN-DE once, after OSEM."""
    block = {"iterations": iterations, "subsets": subsets, "network": "denoise"}
    return hyper_dpr(emission, network, blocks=[block], fusion=1 if fusion is None else fusion)


@without_weights
def osem(emission: Emission, network: Any, *, iterations: int, subsets: int, filter_mm: float) -> Tensor:
    """Then a Gaussian filter of that FWHM. With one subset it is MLEM."""
    widths = [as_number("filter_mm", filter_mm) / size for size in emission.geometry.voxel_mm[::-1]]
    return gaussian_blur(emission.osem(None, iterations, subsets)[0], widths)


@without_weights
def rdp(emission: Emission, network: Any, *, beta: float, gamma: float, passes: int) -> Tensor:
    """Maximises the Poisson log-likelihood less β Σ w (a − b)² / (a + b + γ |a − b|), over neighbours a and b."""
    return emission.rdp(beta, gamma, passes)


def _settings(block: Any, fusion: float) -> tuple[int, int, str, float]:
    if not isinstance(block, Mapping):
        raise SettingError(f"each of blocks must be a mapping of {', '.join(_BLOCK_KEYS)}, not '{block}'")
    for key in block.keys() - set(_BLOCK_KEYS):
        raise SettingError(f"unknown key '{key}' in blocks; {suggestion(key, _BLOCK_KEYS)}")
    name = choose("network", block.get("network"), {"denoise": "denoise", "enhance": "enhance"})
    # The noise is read from how the subsets disagree, so there must be several.
    counts = as_count("iterations", block.get("iterations")), as_count("subsets", block.get("subsets"), 2)
    return *counts, name, as_number("fusion", block.get("fusion", fusion), 0, 1)
