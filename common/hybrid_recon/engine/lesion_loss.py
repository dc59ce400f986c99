"""Training and validation that ask a network to keep the lesions which its data shows."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from ignite.metrics import Average, Metric, MetricsLambda
from torch import Tensor

from hybrid_recon.core.twins import TwinTruth
from hybrid_recon.evaluation.free_response import PLAIN_SPOT, even_tissue, local_range, spots
from hybrid_recon.settings import as_number

# Under the first d′ a lesion cannot be kept without its noise. From the second on it counts in full.
_HOPELESS, _CERTAIN, _TYPICAL = 3.0, 5.0, 6.0
_FAINT = 0.2  # An error that shows less than this share of a lesion is not taken for one.
# What it is worth in PSNR to keep twice as much of the lesions, and to have half as many false spots.
_DB_PER_DOUBLING, _DB_PER_HALVING = 3.0, 0.5


class LesionLoss:
    """`image_loss`, plus `weight` times the mean square of the share that each lesion loses.

    It takes the images of `Twins`, or of the lesioned one alone, which costs half as much.

    Args:
        spot_weight: of a false spot in even tissue that looks just like one of the lesions. Its ratio to `weight`
            is how many lost lesions one such spot is worth, which sets how much evidence a spot needs to be shown.
        false_weight: of the mean square of the share of each lesion that the error seems to have, over all places.
    """

    def __init__(
        self,
        image_loss: Callable[[Tensor, Tensor], Tensor],
        weight: float,
        false_weight: float = 0,
        spot_weight: float = 0,
    ) -> None:
        self._image_loss, self._weight = image_loss, as_number("lesion_weight", weight)
        self._false_weight = as_number("false_weight", false_weight)
        self._spot_weight = as_number("spot_weight", spot_weight)

    def __call__(self, images: Any, truth: Tensor | TwinTruth) -> Tensor:
        """Of each scan's images (estimate, z, y, x), the last is its result."""
        if isinstance(truth, Tensor):
            return self._image_loss(images, truth)
        if isinstance(images, Tensor):
            loss, change = self._image_loss(images, truth.lesioned), images[-1] - truth.healthy[0]
            error = change * (truth.lesions == 0).all(0)
        else:
            healthy, lesioned = images
            loss = (self._image_loss(healthy, truth.healthy) + self._image_loss(lesioned, truth.lesioned)) / 2
            change, error = lesioned[-1] - healthy[-1], healthy[-1] - truth.healthy[0]
        if not len(truth.lesions):
            return loss
        say = ((truth.detectability - _HOPELESS) / (_CERTAIN - _HOPELESS)).clamp(0, 1)
        costs = self._weight * _tempered_square(1 - truth.kept(change))
        if self._false_weight:
            # The error at a strong edge is many times a faint lesion, and is the image loss's business.
            false = truth.mimicked(error).square()
            costs = costs + self._false_weight * (false / (1 + false)).mean((1, 2))
        if self._spot_weight:
            costs = costs + self._spot_weight * _tempered(_false_spots(error, truth) / len(truth.lesions))
        return loss + (say * costs).sum() / say.sum().clamp_min(1)


def _tempered_square(values: Tensor) -> Tensor:
    """The square up to 1, and a logarithm beyond, where an edge's error is the likelier cause."""
    return _tempered(values.square())


def _tempered(costs: Tensor) -> Tensor:
    """Keeps one hopeless sample from steering the optimiser's momentum for many steps."""
    return costs.clamp_max(1) + costs.clamp_min(1).log()


def _false_spots(error: Tensor, truth: TwinTruth) -> Tensor:
    """(lesion): a soft count of the places in even tissue where `error` (z, y, x) looks like it, bright or dark.

    It is looked for in all slices, at the strength that has a d′ of `_TYPICAL`.
    """
    templates = truth.lesions * (_TYPICAL / truth.detectability.clamp(_HOPELESS, 2 * _TYPICAL))[:, None, None, None]
    energies, peaks = templates.square().sum((1, 2, 3)), templates.abs().amax((1, 2, 3))
    edges = local_range(truth.healthy[0]) / peaks[:, None, None, None]
    spectra = torch.fft.rfftn(templates, dim=(1, 2, 3)).conj()

    def mimicked(images: Tensor) -> Tensor:
        matches = torch.fft.irfftn(torch.fft.rfftn(images, dim=(1, 2, 3)) * spectra, error.shape, dim=(1, 2, 3))
        return _tempered_square((matches.abs() / energies[:, None, None, None] - _FAINT).relu() / (1 - _FAINT))

    return mimicked(error / (1 + (2 * edges) ** 4)).sum((1, 2, 3)) / mimicked(templates).sum((1, 2, 3))


def lesion_metrics() -> dict[str, Metric]:
    """Of `Twins`: the healthy one's PSNR and false spots a slice, the share of the lesions kept, and first a score.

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

    def false_spots(output: Mapping[str, Any]) -> Tensor:
        image, truth = output["pred"][0][-1], output["label"].healthy[0]
        tissue = truth[truth > 0.2 * truth.max()].median()
        return (spots((image - truth) / tissue, even_tissue(truth / tissue)) > PLAIN_SPOT).sum() / len(truth)

    def score(decibels: float, share: float, count: float) -> float:
        gain = _DB_PER_DOUBLING * math.log2(min(max(share, 0.01), 1))
        return float(decibels + gain - _DB_PER_HALVING * math.log2(1 + count))

    parts = {"val_psnr": Average(psnr), "val_lesion_kept": Average(kept), "val_false_spots": Average(false_spots)}
    return {"val_score": MetricsLambda(score, *parts.values()), **parts, "val_false_percent": Average(false)}
