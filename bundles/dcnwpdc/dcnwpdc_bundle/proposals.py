"""What the guide proposes for an image, and how far the scan's own data bears it out."""

import torch
from torch import Tensor

from dcnwpdc_bundle.layers import to_channels
from hybrid_recon.mri import SenseProblem
from hybrid_recon.operators import gaussian_blur

PROPOSALS = 4
CHANNELS = 2 * PROPOSALS + 2

_GAIN = 8.0  # of a change, as a feature
_NEAR, _AROUND, _COARSE = (0, 5, 5), (0, 14, 14), (0, 10, 10)  # windows, as FWHM in pixels
_FLAT_NEAR, _FLAT_AROUND = 2e-3, 2e-4  # the variance below which an image says nothing


class Proposals:
    """Changes to an estimate: back to the cascade's image, and three kinds of the guide's detail.

    Those are its detail in the estimate's local contrast, and its part that the mask skips, both as it is and in the
    contrast that the measured samples show. A blank guide proposes none.
    """

    def __init__(self, problem: SenseProblem, cascade_image: Tensor) -> None:
        assert problem.guide is not None
        self._guide, self._cascade_image = problem.guide[None], cascade_image
        with torch.autocast(self._guide.device.type, enabled=False):
            self._mean = gaussian_blur(self._guide, _NEAR)
            self._variance = (gaussian_blur(self._guide.square(), _NEAR) - self._mean.square()).relu()
            seen = problem.operator.gram(self._guide.to(cascade_image.dtype))
            # Under the same mask, the two images can be compared without any guess at what was skipped.
            own, other = (each - gaussian_blur(each, _COARSE) for each in (problem.start, seen))
            shared = gaussian_blur(own * other.conj(), _AROUND)
            powers = [gaussian_blur(each.abs().square(), _AROUND) + _FLAT_AROUND for each in (own, other)]
        self._skipped = [self._guide - seen, shared / powers[1] * (self._guide - seen)]
        self._evidence = 2 * torch.stack([self._guide, shared.real / (powers[0] * powers[1]).sqrt()], 1)

    def features(self, x: Tensor) -> Tensor:
        """(1, CHANNELS, row, column) for an estimate (1, row, column): the changes, the guide, and its agreement."""
        with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
            covariance = gaussian_blur(x * self._guide, _NEAR) - gaussian_blur(x, _NEAR) * self._mean
            detail = covariance / (self._variance + _FLAT_NEAR) * (self._guide - self._mean)
        changes = self._cascade_image - x, detail, *self._skipped
        return torch.cat([*(_GAIN * to_channels(each) for each in changes), self._evidence], 1)
