"""A slab beside the same slab with lesions in it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.core.twins import Twins, TwinTruth, random_lesions
from hybrid_recon.ct.low_dose.problem import Slab

_DIAMETERS = (2.0, 14.0)  # in pixels
_MOST_CONTRAST = 0.8  # of water. A lesion that would need more is left fainter than was asked.
_LUNG_SHARE = 0.15  # of the slabs, whose lesions may lie anywhere in the body


def with_lesions(
    slab: Slab, truth: Tensor, count: int, detectability: tuple[float, float], rng: np.random.Generator
) -> tuple[Twins, TwinTruth]:
    """Up to `count` bright or dark lesions in `truth` (1, z, y, x), each as strong as gives a d′ within that range."""
    around = avg_pool2d(truth[0], 5, 1, 2)
    allowed = around > (0.08 if rng.random() < _LUNG_SHARE else 0.6)
    shapes = random_lesions(allowed, count, _DIAMETERS, slab.slice_pixels, rng)
    sinogram, strengths = slab.sinogram.clone(), torch.zeros(len(shapes))
    for index, lesion in enumerate(shapes):
        shadow = slab.projector(lesion)
        evidence = float(slab.detectability(shadow)) or 1.0
        contrast = min(log_uniform(rng, *detectability) / evidence, _MOST_CONTRAST)
        tissue = float((around * lesion).sum() / lesion.sum().clamp_min(1e-9))
        contrast *= -1 if rng.random() < 0.5 and contrast < tissue else 1
        lesion *= contrast
        sinogram += contrast * shadow
        strengths[index] = abs(contrast) * evidence
    seen = shapes.flatten(1).any(1)
    return Twins(slab, replace(slab, sinogram=sinogram)), TwinTruth(truth, shapes[seen], strengths[seen])
