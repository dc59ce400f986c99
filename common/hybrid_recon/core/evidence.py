"""What the measurements say of each place in an image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_recon.operators.blur import blur

_BROAD_FWHM = 24.0  # in pixels
_DARK = 0.2  # of the usual tissue's magnitude


@dataclass(frozen=True)
class Evidence:
    """Three volumes ([frame,] z, y, x). W is the inverse of the data's variance, and A takes `image` to the data.

    Attributes:
        image: x, which is zero where there is nothing.
        pull: AᴴW(y − Ax), positive where the data asks for more.
        noise: the pull of one draw of noise alone.
    """

    image: Tensor
    pull: Tensor
    noise: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Evidence | None"], join: Callable[[list[Tensor]], Tensor]) -> "Evidence":
        """Of slices by `torch.cat`, or of frames by `torch.stack`."""
        return cls(*(join([getattr(part, name) for part in parts]) for name in ("image", "pull", "noise")))


def smooth(x: Tensor, fwhm: float = 6.0) -> Tensor:
    """Complex images (..., y, x) of which only the coarse phase is wanted. By default they lose most aliasing."""
    parts = (blur(part.reshape(-1, *x.shape[-2:]), [0, fwhm, fwhm]) for part in (x.real, x.imag))
    return torch.complex(*parts).view(x.shape)


def along_phase(x: Tensor, pulls: Tensor) -> Tensor:
    """From the pull and the noise of a complex x to those of its magnitude.

    Each of a sample's two parts has half of its variance.
    """
    if not x.is_complex():
        return pulls
    coarse = smooth(x, 3)
    sizes = (coarse.abs() / coarse.abs().max()).nan_to_num_(0)
    # A broad misfit would turn into spots wherever the phase changes.
    pull, draw = 2 * ((pulls - smooth(pulls, _BROAD_FWHM)) * coarse.sgn().conj()).real
    # Air has no phase to pull along.
    trust = (sizes / (_DARK * sizes.square().sum() / sizes.sum())).nan_to_num_(0).clamp_max_(1).square_()
    return torch.stack([pull * trust, draw])
