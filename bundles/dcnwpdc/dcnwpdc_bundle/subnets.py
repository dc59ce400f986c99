"""The two CNNs of each subnet. Both see 2 × 2 pixels packed into channels, which a CPU convolves faster."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from dcnwpdc_bundle.layers import fold, unfold
from hybrid_recon.bundle import choose

INPUTS, OUTPUTS = 8, 3
CONNECTIONS = ("conv_cat", "relu_conv_cat", "cat", "res", "sequential")
_DILATIONS = (1, 2, 3, 1)


class _Layer(nn.Module):
    """Equation 5: a convolution over the layer before it, and over `peers` maps that are remembered."""

    def __init__(self, width: int, outputs: int, peers: int, connection: str, dilation: int) -> None:
        super().__init__()
        self.connection, filtered = connection, connection.endswith("conv_cat")
        self.filters = nn.ModuleList(nn.Conv2d(width, width // 4, 1) for _ in range(peers if filtered else 0))
        extra = width // 4 if filtered else 0 if connection == "res" else width
        self.conv = nn.Conv2d(width + peers * extra, outputs, 3, padding=dilation, dilation=dilation)
        # In bfloat16 on a CPU, torch gives NaN for the gradient of a dilated filter unless its inputs come in 16s.
        self.dilation, self.spare_channels = dilation, -self.conv.in_channels % 16 if dilation > 1 else 0

    def forward(self, own: Tensor, remembered: list[Tensor]) -> Tensor:
        parts = [own.relu()]
        if self.connection == "res":
            for peer in remembered:
                parts[0] = parts[0] + peer
        elif self.connection == "cat" or self.connection == "sequential":
            parts += [peer.relu() for peer in remembered]
        for index, filter_ in enumerate(self.filters):
            parts.append(filter_(remembered[index].relu() if self.connection == "relu_conv_cat" else remembered[index]))
        joined = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        if self.spare_channels == 0 or not torch.is_grad_enabled():
            return self.conv(joined)
        spare = [0, 0, 0, 0, 0, self.spare_channels]
        return conv2d(pad(joined, spare), pad(self.conv.weight, spare), self.conv.bias, 1, self.dilation, self.dilation)


class ImageCnn(nn.Module):
    """iCNN: `depth` layers. Each inner one feeds the next layer of this subnet, and of those that follow.

    Args:
        earlier: how many subnets come before this one.
        memory: δ, the number of subnets that a layer hears from, its own included. With a `sequential` connection
            (iSDC) it counts the layers before it in its own subnet.
    """

    def __init__(self, width: int, depth: int, earlier: int, memory: int, connection: str) -> None:
        super().__init__()
        choose("connection", connection, dict.fromkeys(CONNECTIONS))
        self.sequential = connection == "sequential"
        self.peers = [min(d if self.sequential else earlier * (d > 0), memory - 1) for d in range(depth - 1)]
        self.first = nn.Conv2d(4 * INPUTS, width, 3, padding=1)
        self.layers = nn.ModuleList(
            _Layer(width, width, peers, connection, _DILATIONS[d % 4]) for d, peers in enumerate(self.peers[:-1])
        )
        self.last = _Layer(width, 4 * OUTPUTS, self.peers[-1], connection, 1)
        for parameter in self.last.conv.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, history: list[list[Tensor]]) -> tuple[Tensor, list[Tensor]]:
        """The output, and the maps H of each layer. `history` holds those of the earlier subnets, the latest first."""
        maps = [self.first(fold(features, 2))]
        for layer in self.layers:
            maps.append(layer(maps[-1], self._remembered(maps, history)))
        return unfold(self.last(maps[-1], self._remembered(maps, history)), features), maps

    def _remembered(self, maps: list[Tensor], history: list[list[Tensor]]) -> list[Tensor]:
        d = len(maps) - 1
        return [maps[d - 1 - age] if self.sequential else history[age][d] for age in range(self.peers[d])]


class KspaceCnn(nn.Module):
    """kCNN: three layers, from (batch, inputs, ky, kx) to a change of k-space (batch, 2, ky, kx)."""

    def __init__(self, inputs: int, width: int = 16) -> None:
        super().__init__()
        first, second, last = (
            nn.Conv2d(a, b, 3, padding=1, bias=False) for a, b in ((4 * inputs, width), (width, width), (width, 8))
        )
        self.layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        nn.init.zeros_(last.weight)

    def forward(self, features: Tensor) -> Tensor:
        return unfold(self.layers(fold(features, 2)), features)

    @torch.jit.unused
    def is_trained(self) -> bool:
        return any(parameter.any() for parameter in self.layers[-1].parameters())
