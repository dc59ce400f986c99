"""Runs a network over a volume of any size in overlapping patches."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import torch
from monai.inferers import Inferer, sliding_window_inference
from torch import Tensor

from hybrid_recon.errors import SettingError
from hybrid_recon.settings import as_count, as_list

Patchwise = Callable[[Tensor, Callable[[Tensor], Tensor]], Tensor]


def whole(inputs: Tensor, network: Callable[[Tensor], Tensor]) -> Tensor:
    """The `Patchwise` of training, whose volumes are one patch."""
    return network(inputs)


class PatchwiseInferer(Inferer):
    """Maps (batch, channel, z, y, x) patch by patch, with cross-fades where patches overlap.

    Args:
        patch: the largest patch, as (z, y, x). Patches shrink to share a volume evenly.
        overlap: in voxels along each axis.
        ensemble: averages over this many, up to 8, of the flips and quarter turns of each slice.
        early_ensemble: at most so many in a method's iterations before its last; see `early`.
    """

    def __init__(
        self,
        patch: Sequence[int] = (32, 288, 288),
        overlap: Sequence[int] = (6, 24, 24),
        ensemble: int = 1,
        early_ensemble: int = 8,
    ) -> None:
        self._patch = [as_count("patch", size) for size in as_list(patch)]
        self._overlap = [as_count("overlap", size, 0) for size in as_list(overlap)]
        if len(self._patch) != 3 or len(self._overlap) != 3:
            raise SettingError("patch and overlap must each have three values: z, y and x")
        if any(size < 2 * shared for size, shared in zip(self._patch, self._overlap, strict=True)):
            raise SettingError(f"patch must be at least twice the overlap of {self._overlap}")
        if as_count("ensemble", ensemble) > 8:
            raise SettingError(f"ensemble must be from 1 to 8, not {ensemble}")
        self._turns = list(range(ensemble))
        self._early = min(as_count("early_ensemble", early_ensemble), ensemble)

    def settings(self) -> dict[str, Any]:
        return {"patch": self._patch, "ensemble": len(self._turns), "early_ensemble": self._early}

    def __call__(self, inputs: Tensor, network: Callable[[Tensor], Tensor]) -> Tensor:
        def averaged(patch: Tensor) -> Tensor:
            return sum(_turned(network, patch, turn) for turn in self._turns) / len(self._turns)  # type: ignore[return-value]

        sizes, shares, weights = [], [], torch.ones(())
        for length, most, overlap in zip(inputs.shape[2:], self._patch, self._overlap, strict=True):
            count = max(math.ceil((length - overlap) / (most - overlap)), 1)
            sizes.append(size := math.ceil((length + (count - 1) * overlap) / count))
            shares.append(max(overlap - 0.5, 0) / size if count > 1 else 0.0)
            inward = torch.minimum(torch.arange(size), torch.arange(size).flip(0)) + 0.5
            weights = weights[..., None] * (inward / max(overlap, 0.5)).clamp_max(1).square()
        if tuple(sizes) == inputs.shape[2:]:
            return averaged(inputs)
        blended = sliding_window_inference(inputs, sizes, 1, averaged, shares, roi_weight_map=weights.to(inputs))
        assert isinstance(blended, Tensor)
        return blended


def early(patchwise: Patchwise, iteration: int) -> Patchwise:
    """For an iteration that is not the last. Each takes other flips, so their errors still average out."""
    if not isinstance(patchwise, PatchwiseInferer):
        return patchwise
    lighter, count = copy(patchwise), len(patchwise._turns)
    lighter._turns = [(iteration * lighter._early + turn) % count for turn in range(lighter._early)]
    return lighter


def _turned(network: Callable[[Tensor], Tensor], patch: Tensor, turn: int) -> Tensor:
    """The network's result on one of the 8 symmetries of a slice, turned back. Odd ones also reverse z."""
    flips = [[], [2, 3, 4], [3], [2, 4]][turn % 4]
    transposed = turn in (2, 3, 4, 5)
    result = network(patch.flip(flips).transpose(3, 4) if transposed else patch.flip(flips))
    return (result.transpose(3, 4) if transposed else result).flip(flips)
