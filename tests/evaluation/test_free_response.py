"""Lesions found against false spots."""

import numpy as np
import torch

from hybrid_recon.evaluation.free_response import FreeResponse, even_tissue

Y, X = np.mgrid[:64, :64]


def spot(x, y, height):
    return torch.from_numpy(height * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 18))[None].float()


def test_spots_of_either_sign_are_false_in_even_tissue_alone():
    truth = torch.from_numpy(np.where(X < 48, 1.0, 2.0))[None].float()
    healthy = spot(10, 10, 0.2) + spot(30, 10, -0.12) + spot(10, 30, 0.05) + spot(48, 10, 0.5) + spot(58, 40, 0.5)
    lesions = torch.stack([spot(10, 52, 0.3), spot(32, 52, -0.3)])
    response = FreeResponse.of(healthy, healthy + lesions[0] + 0.5 * lesions[1], lesions, even_tissue(truth))
    assert response.false_spots() == 2
    assert [response.found(count) for count in (0.5, 1)] == [0.5, 1]
    assert FreeResponse.pooled([response, FreeResponse(slices=3)]).false_spots() == 0.5
