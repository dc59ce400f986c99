"""Training and validation that ask a network to keep the lesions which its data shows."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from ignite.metrics import Average, Metric, MetricsLambda
from torch import Tensor

from hybrid_recon.core.twins import TwinTruth
from hybrid_recon.settings import as_number

# Under the first d′ a lesion cannot be kept without its noise. From the second on it counts in full.
_HOPELESS, _CERTAIN = 3.0, 5.0
# Keeping twice as much of the lesions is worth this much PSNR.
_DB_PER_DOUBLING = 1.5


class LesionLoss:
    """For `Twins`: `image_loss` of both, plus `weight` times the mean square of the share that each lesion loses.

    Args:
        false_weight: of the mean square of the share of each lesion that the healthy twin seems to have, over all
            places. The ratio of the two weights sets how much evidence a spot needs to be shown.
    """

    def __init__(self, image_loss: Callable[[Tensor, Tensor], Tensor], weight: float, false_weight: float = 0) -> None:
        self._image_loss, self._weight = image_loss, as_number("lesion_weight", weight)
        self._false_weight = as_number("false_weight", false_weight)

    def __call__(self, images: Any, truth: Tensor | TwinTruth) -> Tensor:
        """Of each twin's images (estimate, z, y, x), the last is its result."""
        if isinstance(truth, Tensor):
            return self._image_loss(images, truth)
        healthy, lesioned = images
        loss = (self._image_loss(healthy, truth.healthy) + self._image_loss(lesioned, truth.lesioned)) / 2
        if not len(truth.lesions):
            return loss
        say = ((truth.detectability - _HOPELESS) / (_CERTAIN - _HOPELESS)).clamp(0, 1)
        lost = 1 - truth.kept(lesioned[-1] - healthy[-1])
        # The error at a strong edge is many times a faint lesion, and is the image loss's business.
        false = truth.mimicked(healthy[-1] - truth.healthy[0]).square()
        costs = self._weight * lost.square() + self._false_weight * (false / (1 + false)).mean((1, 2))
        return loss + (say * costs).sum() / say.sum().clamp_min(1)


def lesion_metrics() -> dict[str, Metric]:
    """Of `Twins`: the healthy one's PSNR, the share of the lesions that is kept, and first a score of both.

    `val_false_percent` counts the places where the healthy one seems to have half of a lesion.
    """

    def psnr(output: Mapping[str, Any]) -> Tensor:
        image, truth = output["pred"][0], output["label"].healthy
        return 10 * torch.log10(truth.max().square() / (image - truth).square().mean())

    def kept(output: Mapping[str, Any]) -> Tensor:
        healthy, lesioned = output["pred"]
        return output["label"].kept(lesioned[-1] - healthy[-1]).mean().nan_to_num(1.0)

    def false(output: Mapping[str, Any]) -> Tensor:
        truth = output["label"]
        if not len(truth.lesions):
            return torch.zeros(())
        return 100 * (truth.mimicked(output["pred"][0][-1] - truth.healthy[0]) > 0.5).float().mean()

    def score(decibels: float, share: float) -> float:
        return float(decibels + _DB_PER_DOUBLING * torch.as_tensor(share).clamp(0.01, 1).log2())

    parts = {"val_psnr": Average(psnr), "val_lesion_kept": Average(kept)}
    return {"val_score": MetricsLambda(score, *parts.values()), **parts, "val_false_percent": Average(false)}
