"""VSR-Net: the light 3D residual U-Net that refines a volume."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dir_pcct_bundle.layers import AlongZ, UNet, detail, fold, noise_features, unfold


class _ResidualBlock(nn.Module):
    """A 3 × 3 × 3 convolution, factored into one in the plane and one along z."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.in_plane, self.along_z = nn.Conv2d(width, width, 3, padding=1), AlongZ(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.along_z(self.in_plane(x).relu_())


class VsrNet(nn.Module):
    """One U-Net for all `stages` of the method, which it tells apart by a learned offset."""

    def __init__(self, widths: Sequence[int], stages: int) -> None:
        super().__init__()
        self.stages, self.multiple = stages, 2 ** len(widths)
        self.stem, self.head = nn.Conv2d(16, widths[0], 3, padding=1), nn.Conv2d(widths[0], 4, 3, padding=1)
        self.unet, self.offsets = UNet(widths, _ResidualBlock), nn.Parameter(0.1 * torch.randn(stages * widths[0]))
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs: Tensor, stage: int = 0) -> Tensor:
        """(batch, 3, z, y, x) -> the clean volume (batch, 1, z, y, x). In: the image, its noise and a guide."""
        offset, cleaned = self.offsets.view(self.stages, -1, 1, 1)[stage], []
        for volume in inputs.unsqueeze(3):
            image = volume[0]
            unit, level = noise_features(volume[1])
            details = torch.cat([detail(image - volume[2]), detail(volume[2])], 1)
            features = torch.cat([image - 0.5, details / (2 * unit), level], 1)
            change = self.head(self.unet(self.stem(fold(features, self.multiple)) + offset))
            cleaned.append((image + unit * unfold(change, image)).transpose(0, 1))
        return torch.stack(cleaned)
