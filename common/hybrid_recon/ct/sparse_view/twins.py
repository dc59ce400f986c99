"""A sparse-view slice beside the same slice with lesions in it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hybrid_recon.core.fields import log_uniform
from hybrid_recon.core.slices import SliceProblem
from hybrid_recon.core.twins import Twins, TwinTruth, random_lesions

_DIAMETERS = (2.0, 16.0)  # in pixels
# As shares of the tissue. Without noise any lesion has an infinite d′, so the contrast is drawn and the d′ follows.
_CONTRASTS, _MOST_CONTRAST = (0.05, 0.25), 0.6
_LEAST_DETECTABILITY = (3.0, 9.0)  # In noise a lesion is made stronger until it has a d′ drawn from this range.
_TISSUE = 0.6, 1.5  # the values that may hold a lesion, as shares of the object's median


def with_lesions(problem: SliceProblem, truth: Tensor, count: int, rng: np.random.Generator) -> tuple[Twins, TwinTruth]:
    """Up to `count` bright or dark lesions in the tissue of `truth` (1, y, x).

    Their d′ is for the noise that the slice itself shows, which errs upward.
    """
    around = avg_pool2d(truth, 3, 1, 1)
    tissue = float(around[around > 0.2].median().nan_to_num(1.0))
    shapes = random_lesions(
        (around > _TISSUE[0] * tissue) & (around < _TISSUE[1] * tissue), count, _DIAMETERS, 0.0, rng
    )
    deviation = problem.noise.deviation + 1e-9
    sinogram, strengths = problem.sinogram.clone(), torch.zeros(len(shapes))
    for index, lesion in enumerate(shapes):
        shadow = problem.views.operator(lesion)
        evidence = float(shadow.norm()) / deviation
        needed = log_uniform(rng, *_LEAST_DETECTABILITY) / evidence
        contrast = min(max(tissue * log_uniform(rng, *_CONTRASTS), needed), tissue * _MOST_CONTRAST)
        strengths[index] = contrast * evidence
        contrast *= rng.choice([-1, 1])
        lesion *= contrast
        sinogram += contrast * shadow
    lesioned = replace(problem, sinogram=sinogram, start=problem.invert(sinogram, problem.views.start_steps))
    return Twins(problem, lesioned), TwinTruth(truth[None], shapes, strengths)
