"""The coil maps, phase and noise of measured scans, to dress magnitude images in."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import grid_sample

from hybrid_recon.core.fields import bounding_box, coordinates, resample
from hybrid_recon.errors import InputError
from hybrid_recon.formats.dataset import dataset_files, is_image
from hybrid_recon.formats.readers import load_scan
from hybrid_recon.mri.calibration.coils import compression_matrix, mix_coils
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.simulate.coils import object_axes
from hybrid_recon.operators import ifftc
from hybrid_recon.operators.coils import root_sum_of_squares
from hybrid_recon.settings import as_number

_GRID = 64
_REACH = 1.5  # of the kept maps, in half-widths of the object
# Of the Gaussians, in pixels of that grid. The wider ones carry the maps beyond the object.
_WIDTHS, _FALLOFF = (1.2, 2.5, 6.0, 12.0, 30.0), 0.02
_SHADING_WIDTH = 5.0  # leaves out the measured object's own anatomy
_NOISE_PER_COIL = 8


@dataclass(frozen=True)
class MeasuredArray:
    """The receive array of one measured slice.

    Attributes:
        maps: (coil, y, x) around the object that was scanned, with its shading and its phase.
        noise: (coil, sample), from the air around it, with a mean variance of 1.
    """

    maps: Tensor
    noise: Tensor

    @classmethod
    def of(cls, kspace: Tensor) -> "MeasuredArray | None":
        """From fully sampled k-space (coil, ky, kx); None if it has one coil, or shows too little air."""
        coil_images = ifftc(kspace / kspace.abs().max())
        inside = _main_body(root_sum_of_squares(coil_images))
        outline = ndimage.binary_dilation(ndimage.binary_fill_holes(inside.numpy()), iterations=3)
        # An object's ghosts lie in its own rows or columns.
        air = torch.from_numpy(~outline & _least_crossed(outline))
        if len(kspace) == 1 or air.sum() < _NOISE_PER_COIL * len(kspace):
            return None
        noise = coil_images[:, air]
        return cls(_extended(_framed(coil_images, inside)), noise / noise.abs().square().mean().sqrt())

    def with_coils(self, coils: int) -> "MeasuredArray":
        """Compressed to at most so many channels."""
        if coils >= len(self.maps):
            return self
        mixing = compression_matrix(self.maps, coils)
        noise = mix_coils(mixing, self.noise)
        return MeasuredArray(mix_coils(mixing, self.maps), noise / noise.abs().square().mean().sqrt())

    @property
    def colouring(self) -> Tensor:
        """The (coil, coil) matrix that gives white noise the measured covariance."""
        variances, modes = torch.linalg.eigh(self.noise @ self.noise.mH / self.noise.shape[1])
        return modes * variances.clamp_min(0).sqrt()

    def around(self, image: Tensor, rng: np.random.Generator) -> Tensor:
        """Sensitivities (coil, y, x), turned at random and stretched over the object in a magnitude image (y, x)."""
        y, x = map(torch.from_numpy, object_axes(image, _GRID))
        turn = complex(np.exp(2j * np.pi * rng.random())) * rng.uniform(0.75, 1) / _REACH
        return resample(_sampled(self.maps, (x * rng.choice([-1, 1]) + 1j * y[:, None]) * turn), image.shape)


def read_arrays(dataset_dir: Path | None, split: str) -> list[MeasuredArray]:
    """Of the middle plane of each fully sampled Cartesian scan of a split that has several coils."""
    arrays = []
    for path in dataset_files(dataset_dir, split, ["kspace"], required=False):
        if not is_image(path) and isinstance(scan := load_scan(path), CartesianScan) and scan.fully_sampled:
            planes = [plane.kspace for plane in scan.planes() if plane.kspace.any()]
            arrays += [MeasuredArray.of(planes[len(planes) // 2])] if planes else []
    return [array for array in arrays if array is not None]


def required_arrays(dataset_dir: Path | None, split: str) -> list[MeasuredArray]:
    """Those of `read_arrays` with four coils or more, of which there must be one."""
    if not (arrays := [array for array in read_arrays(dataset_dir, split) if len(array.maps) >= 4]):
        raise InputError(
            f"its split '{split}' has no fully sampled scan of four coils or more to dress in", dataset_dir
        )
    return arrays


class TrainingArrays:
    """Those of a folder's training split, for that `share` of the draws. They are read at the first."""

    def __init__(self, dataset_dir: Path | None, share: float) -> None:
        self._dataset_dir, self._share = dataset_dir, as_number("dressed_share", share, 0, 1)

    @cached_property
    def _arrays(self) -> list[MeasuredArray]:
        return read_arrays(self._dataset_dir, "train") if self._share else []

    def draw(self, rng: np.random.Generator) -> MeasuredArray | None:
        """Those with more coils are drawn more."""
        if not self._arrays or rng.random() >= self._share:
            return None
        weights = np.array([min(len(array.maps), 8) for array in self._arrays])
        return self._arrays[rng.choice(len(weights), p=weights / weights.sum())]


def _main_body(magnitude: Tensor) -> Tensor:
    """The largest connected part of the object, without markers beside it or peaks of the noise."""
    smooth = ndimage.gaussian_filter(magnitude.numpy(), 1.0)
    floor, bright = np.quantile(smooth, [0.1, 0.99])
    labels, _ = ndimage.label(smooth >= floor + 0.15 * (bright - floor))
    return torch.from_numpy(labels == 1 + np.bincount(labels.ravel())[1:].argmax())


def _least_crossed(outline: np.ndarray) -> np.ndarray:
    rows, columns = outline.mean(1, keepdims=True), outline.mean(0, keepdims=True)
    return (rows <= np.quantile(rows, 0.3)) & (columns <= np.quantile(columns, 0.3))


def _framed(coil_images: Tensor, inside: Tensor) -> Tensor:
    """On the fixed grid, whose middle the object fills, and zero where it is faint or ringing may turn its phase."""
    y, x = (
        ((span.start + span.stop) + _REACH * (span.stop - span.start) * axis) / size - 1
        for size, span, axis in zip(inside.shape, bounding_box(inside), coordinates((4 * _GRID,) * 2), strict=True)
    )
    stacked = torch.cat([coil_images, inside[None]])
    framed = resample(_sampled(stacked, x + 1j * y, "zeros"), (_GRID, _GRID))
    return framed[:-1] * (framed[-1].real > 0.9)


def _extended(coil_images: Tensor) -> Tensor:
    """Smooth maps everywhere, with a median norm of 1, from coil images that are zero outside the object."""
    magnitude = root_sum_of_squares(coil_images)
    inside = (magnitude > 0).float()
    # Unit vectors spread without cancelling only once their common phase is set apart.
    common = mix_coils(compression_matrix(coil_images, 1), coil_images)[0].sgn()
    directions = _spread(coil_images * common.conj(), _WIDTHS)
    shading = _spread(magnitude, (_SHADING_WIDTH, 30.0)) / _spread(inside, (_SHADING_WIDTH, 30.0))
    maps = directions / root_sum_of_squares(directions) * _spread(common * magnitude, _WIDTHS).sgn() * shading
    return maps / shading[inside > 0].median()


def _spread(images: Tensor, widths: Sequence[float]) -> Tensor:
    blurred = (ndimage.gaussian_filter(images.numpy(), width, mode="constant", axes=(-2, -1)) for width in widths)
    return torch.from_numpy(np.sum([_FALLOFF**order * each for order, each in enumerate(blurred)], 0))


def _sampled(images: Tensor, places: Tensor, padding: str = "border") -> Tensor:
    """Complex (coil, y, x) at `places` (y, x), each x + iy from −1 to 1."""
    parts = torch.view_as_real(images).movedim(-1, 0)
    grid = torch.view_as_real(places.to(torch.complex64)).expand(2, -1, -1, -1)
    return torch.complex(*grid_sample(parts, grid, "bilinear", padding, align_corners=False))
