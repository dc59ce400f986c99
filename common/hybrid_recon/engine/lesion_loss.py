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

    The healthy twin's own error is what keeps peaks of the noise from being shown as lesions.
    """

    def __init__(self, image_loss: Callable[[Tensor, Tensor], Tensor], weight: float) -> None:
        self._image_loss, self._weight = image_loss, as_number("lesion_weight", weight)

    def __call__(self, images: Any, truth: Tensor | TwinTruth) -> Tensor:
        """Of each twin's images (estimate, z, y, x), the last is its result."""
        if isinstance(truth, Tensor):
            return self._image_loss(images, truth)
        healthy, lesioned = images
        loss = (self._image_loss(healthy, truth.healthy) + self._image_loss(lesioned, truth.lesioned)) / 2
        say = ((truth.detectability - _HOPELESS) / (_CERTAIN - _HOPELESS)).clamp(0, 1)
        lost = 1 - truth.kept(lesioned[-1] - healthy[-1])
        return loss + self._weight * (say * lost.square()).sum() / say.sum().clamp_min(1)


def lesion_metrics() -> dict[str, Metric]:
    """Of `Twins`: the healthy one's PSNR, the share of the lesions that is kept, and first a score of both."""

    def psnr(output: Mapping[str, Any]) -> Tensor:
        image, truth = output["pred"][0], output["label"].healthy
        return 10 * torch.log10(truth.max().square() / (image - truth).square().mean())

    def kept(output: Mapping[str, Any]) -> Tensor:
        healthy, lesioned = output["pred"]
        return output["label"].kept(lesioned[-1] - healthy[-1]).mean().nan_to_num(1.0)

    def score(decibels: float, share: float) -> float:
        return float(decibels + _DB_PER_DOUBLING * torch.as_tensor(share).clamp(0.01, 1).log2())

    parts = {"val_psnr": Average(psnr), "val_lesion_kept": Average(kept)}
    return {"val_score": MetricsLambda(score, *parts.values()), **parts}
