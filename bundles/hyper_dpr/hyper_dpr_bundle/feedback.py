"""FB-Net: three branches that share their weights, each of which hears what the one before it found."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle


class _FeedbackBlock(nn.Module):
    """Pairs of a convolution and an inverse convolution. Each pair sees all before it, through a 1 × 1 convolution."""

    def __init__(self, width: int, pairs: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(2 * width, width, 1)
        self.pairs = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(width * (1 + number), width, 1) if number else nn.Identity(),
                nn.Conv2d(width, width, 3, padding=1),
                nn.ReLU(inplace=True),
                nn.ConvTranspose2d(width, width, 3, padding=1),
            )
            for number in range(pairs)
        )
        self.exit = nn.Conv2d(width * pairs, width, 1)

    def forward(self, features: Tensor, feedback: Tensor) -> Tensor:
        dense = [self.entry(torch.cat([features, feedback], 1))]
        for pair in self.pairs:
            dense.append(dense[-1] + pair(torch.cat(dense, 1)))
        return feedback + self.exit(torch.cat(dense[1:], 1).relu_())


class FeedbackNet(nn.Module):
    """(slice, inputs, y, x) -> (slice, branch, y, x). It works on 2 × 2 pixels at a time."""

    def __init__(self, inputs: int, width: int, pairs: int, branches: int) -> None:
        super().__init__()
        self.branches = branches
        self.stem, self.head = nn.Conv2d(4 * inputs, width, 3, padding=1), nn.Conv2d(width, 4, 3, padding=1)
        self.block = _FeedbackBlock(width, pairs)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        rows, columns = inputs.shape[2], inputs.shape[3]
        folded = pixel_unshuffle(pad(inputs, [0, columns % 2, 0, rows % 2], "replicate"), 2)
        features = feedback = self.stem(folded.contiguous(memory_format=torch.channels_last))
        outputs = []
        for _ in range(self.branches):
            feedback = self.block(features, feedback)
            outputs.append(pixel_shuffle(self.head(feedback).float().contiguous(), 2)[:, :, :rows, :columns])
        return torch.cat(outputs, 1)
