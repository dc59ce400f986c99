"""The relative-difference prior, against its definition and a general optimiser."""

import itertools
import math

import numpy as np
import torch
from scipy.optimize import minimize

from hybrid_recon.operators import GaussianBlur
from hybrid_recon.solvers import Subset
from hybrid_recon.solvers.rdp import RelativeDifference, penalised_likelihood

SHAPE, PRIOR = (2, 4, 5), RelativeDifference((3, 2, 2.5), gamma=2, epsilon=0.01)
VOXELS = list(itertools.product(*map(range, SHAPE)))
FIRST, SECOND, WEIGHTS = zip(
    *(
        (j, k, 2.5 / math.hypot(*np.subtract(a, b) * PRIOR.voxel_mm))
        for (j, a), (k, b) in itertools.combinations(enumerate(VOXELS), 2)
        if abs(np.subtract(a, b)).max() == 1
    ),
    strict=True,
)


def test_it_finds_the_maximum_of_the_stated_objective():
    rng, blur = np.random.default_rng(0), GaussianBlur(SHAPE, [1, 1.5, 1.5])
    truth = torch.from_numpy(rng.choice([2.0, 40.0], SHAPE, p=[0.8, 0.2])).float()
    counts = torch.from_numpy(rng.poisson(blur(truth) + 1, (3, *SHAPE))).float()
    matrix = blur(torch.eye(truth.numel()).view(-1, *SHAPE)).flatten(1).double()

    def loss(values):
        x = torch.tensor(values, requires_grad=True)
        a, b, expected = x[list(FIRST)], x[list(SECOND)], x @ matrix + 1
        penalty = (torch.tensor(WEIGHTS) * (a - b) ** 2 / (a + b + 2 * (a - b).abs() + 0.01)).sum()
        total = (expected - counts.flatten(1) * expected.log()).sum() + 0.1 * penalty
        return total.item(), torch.autograd.grad(total, x)[0].numpy()

    best = minimize(loss, np.full(40, 10.0), jac=True, bounds=[(0, None)] * 40, tol=1e-12).x
    subsets = [Subset(blur, part, torch.ones(()), blur.H(torch.ones(SHAPE))) for part in counts]
    found = penalised_likelihood(subsets, torch.full(SHAPE, 10.0), PRIOR, 0.1, passes=30, support=truth > 0)
    np.testing.assert_allclose(found.flatten(), best, atol=0.2)
