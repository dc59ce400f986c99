"""CNN-DE and CNN-EH, and what they are shown. Volumes are (z, y, x)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from hybrid_recon.bundle import as_count, complete_state
from hybrid_recon.operators import gaussian_blur
from hybrid_recon.pet import PetScan
from hyper_dpr_bundle.feedback import FeedbackNet

_INPUTS = {"denoise": 12, "enhance": 15}
_PIXELS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Evidence:
    """An OSEM image in units of its own local level, so that one set of filters serves any uptake and calibration.

    Attributes:
        maps: (map, z, y, x): the image; its local level; its detail and its contrast; the noise; and, for CNN-EH, the
            detail of the first OSEM image.
        optics: the resolution in voxels along z and in the slice, and the voxel's size.
    """

    maps: Tensor
    optics: Tensor

    @classmethod
    def of(cls, image: Tensor, noise: Tensor, scan: PetScan, first: Tensor | None = None) -> Self:
        wide = gaussian_blur(image, [5, 12, 12]) + 0.01 * image.mean() + 1e-30
        level = gaussian_blur(image, 2.8) + 0.1 * wide
        maps = [image, level, 1.5 * (image / level - 0.9), 2 * (level / wide).log(), (noise + 1e-3).log() + 4.4]
        maps += [] if first is None else [first / level - 0.9]
        along_z, _, across = scan.psf_voxels
        voxel_mm = min(max(scan.geometry.voxel_mm[0], 1.8), 6.2)  # Beyond its training, the nearest size serves best.
        optics = image.new_tensor([along_z - 1.5, across - 1.3, 2 * math.log(voxel_mm / 3.5)])
        return cls(torch.stack(maps), optics)

    def features(self, slices: Tensor) -> Tensor:
        """(slice, channel, y, x): each of `slices` with its neighbours."""
        neighbours = [(2, 2), (3, 1), (4, 0), (5, 1)][: len(self.maps) - 2]
        parts = [
            self.maps[number, (slices[:, None] + torch.arange(-reach, reach + 1)).clamp(0, self.maps.shape[1] - 1)]
            for number, reach in neighbours
        ]
        return torch.cat([*parts, self.optics[:, None, None].expand(len(slices), -1, *self.maps.shape[2:])], 1)

    def cropped(self, rows: slice, columns: slice) -> Self:
        return replace(self, maps=self.maps[..., rows, columns])


class Dpr(nn.Module):
    """Both networks. `forward` is CNN-DE alone."""

    unfused: Tensor

    def __init__(self, width: int = 48, pairs: int = 2, branches: int = 3) -> None:
        super().__init__()
        sizes = as_count("width", width), as_count("pairs", pairs), as_count("branches", branches)
        self.denoise, self.enhance = (FeedbackNet(inputs, *sizes) for inputs in _INPUTS.values())
        self.register_buffer("unfused", torch.zeros(()))
        self.register_load_state_dict_pre_hook(complete_state)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> Tensor:
        """(slice, 12, y, x) -> each branch's change, in units of the local level, as (slice, 3, y, x)."""
        return self.denoise(features)

    @torch.jit.unused
    def added_weights(self) -> list[str]:
        return ["unfused"]

    @torch.jit.unused
    def fusion(self) -> float:
        """The w that these weights were trained for."""
        return 1 - float(self.unfused)

    @torch.jit.unused
    def branches(self, name: str, evidence: Evidence, slices: Tensor) -> Tensor:
        """H¹ to H³ of the network `denoise` or `enhance`, as (slice, branch, y, x)."""
        image, level = evidence.maps[:2, slices, None]
        return image + level * self.get_submodule(name)(evidence.features(slices))

    @torch.jit.unused
    def volume(self, name: str, evidence: Evidence) -> Tensor:
        depth, rows, columns = evidence.maps.shape[1:]
        parts = torch.arange(depth).split(max(_PIXELS_AT_ONCE // (rows * columns), 1))
        return torch.cat([self.branches(name, evidence, slices)[:, -1] for slices in parts])

    @torch.jit.unused
    def reconstruct(self, patches: "Patches") -> Tensor:
        """In training (network, patch, slice, branch, y, x), and otherwise CNN-EH's images (1, patch, slice, y, x)."""
        outputs = []
        for name, seen in zip(_INPUTS, (patches.noisy, patches.unconverged), strict=True):
            features, (image, level) = seen[:, :, 2:].flatten(0, 1), seen[:, :, :2, None].unbind(2)
            outputs.append(image + level * self.get_submodule(name)(features).unflatten(0, seen.shape[:2]))
        return torch.stack(outputs) if self.training else outputs[1][None, :, :, -1]


@dataclass(frozen=True)
class Patches:
    """For CNN-DE and for CNN-EH, (patch, slice, channel, y, x): the image, its level, and then its features."""

    noisy: Tensor
    unconverged: Tensor

    def to(self, device: torch.device) -> "Patches":
        return Patches(self.noisy.to(device), self.unconverged.to(device))
