"""A stretch of a CT scan with its statistics: what the low-dose methods solve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.crosstalk import Crosstalk, SpreadNoise
from hybrid_recon.core.noise import UnevenNoise, white_like
from hybrid_recon.core.problem import Problem, spread
from hybrid_recon.core.slices import Slice, as_image_error
from hybrid_recon.ct.calibration.noise import RayNoise
from hybrid_recon.ct.evidence import step_for_noise
from hybrid_recon.ct.grid import with_end_rows
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.operators import LinearOperator, XrayGeometry, XrayProjector, fbp
from hybrid_recon.operators._box import box_mean
from hybrid_recon.operators.blur import blur
from hybrid_recon.operators.xray.geometry import centred_positions
from hybrid_recon.solvers import WeightedLeastSquares, edge_preserving

# Rays through air have almost no noise, but voxels cannot match them that well. These bound their weights.
_SHARE_OF_MEAN_VARIANCE, _MODEL_ERROR_VOXELS = 0.05, 0.03
_FULLY_COVERED = 0.95  # of the best slice's coverage
_FEW_VALUES = 2**20
_TEXTURE_STEPS, _TEXTURE_STIFFNESS = 4, 0.3
_BETWEEN_VIEWS = 1.0, 0.01, 1.0, 30  # the arguments of `edge_preserving`
_LESION_PIXELS = 4.0  # the FWHM of the filter that gave the most contrast for its error, on validation


@dataclass(frozen=True)
class Slab(Problem):
    """Find x (z, y, x) with A x = `sinogram`. Water, or the object's bulk, is near 1 in x.

    Attributes:
        sinogram: (view, row, column), with any gaps filled from their neighbours.
        variance: of each of its values, before any `crosstalk`.
        measured: false in those gaps; None if there are none.
        scale: x times this is attenuation in 1/mm.
        held: (view, row, 1), false for rays that leave the grid. Those count as not `measured`, but FBP uses them.
        crosstalk: of the detector, which has blurred the sinogram and its noise.
    """

    projector: XrayProjector
    sinogram: Tensor
    variance: Tensor
    measured: Tensor | None
    scale: float
    held: Tensor | None = None
    crosstalk: Crosstalk | None = None
    _on_device = ("sinogram", "variance", "measured", "held")

    @classmethod
    def of(
        cls,
        projector: XrayProjector,
        line_integrals: Tensor,
        noise: RayNoise,
        measured: Tensor | None,
        scale: float,
        crosstalk: Crosstalk | None = None,
    ) -> Slab:
        # The logarithm's bias follows the variance that is left in a pixel.
        share = crosstalk.variance_share(line_integrals.shape[1]) if crosstalk else 1
        sinogram, variance = noise.times(share).unbiased(line_integrals)
        return cls(projector, sinogram.div_(scale), variance.div_(share * scale**2), measured, scale, None, crosstalk)

    @property
    def whitened(self) -> Slab:
        """The same problem with the crosstalk undone, so that the noise of its rays is independent."""
        return self._undone or self

    @cached_property
    def _undone(self) -> Slab | None:
        if self.crosstalk is None:
            return None
        return replace(self, sinogram=self.crosstalk.undone(self.sinogram), crosstalk=None)

    def holding(self, held: Tensor) -> Slab:
        measured = held.expand_as(self.sinogram) if self.measured is None else held & self.measured
        return replace(self, measured=measured, held=held)

    @cached_property
    def operator(self) -> LinearOperator:
        return self.crosstalk.after(self.projector) if self.crosstalk else self.projector

    @property
    def data(self) -> Tensor:
        """What x is to explain of the sinogram."""
        return self.sinogram if self.held is None else self.sinogram * self.held

    @property
    def geometry(self) -> XrayGeometry:
        return self.projector.geometry

    @property
    def slice_pixels(self) -> float:
        """A slice's thickness over a pixel's width."""
        dx, dy, dz = self.geometry.voxel_mm
        return dz / math.sqrt(dx * dy)

    def detectability(self, change: Tensor) -> Tensor:
        """The d′ of a known `change` of the sinogram, for an ideal observer."""
        evidence = change.square() / self.variance
        return (evidence if self.measured is None else evidence * self.measured).sum().sqrt()

    @cached_property
    def noise(self) -> UnevenNoise | SpreadNoise:
        if self.crosstalk:
            return SpreadNoise(self.whitened.noise, self.crosstalk)
        floor = _SHARE_OF_MEAN_VARIANCE * self.variance.mean((0, 2), keepdim=True)
        weights = (self.variance + (floor + _MODEL_ERROR_VOXELS**2 * math.prod(self._pixel_mm))).reciprocal_()
        return UnevenNoise(self.variance, weights if self.measured is None else weights.mul_(self.measured))

    @cached_property
    def least_squares(self) -> WeightedLeastSquares:
        return WeightedLeastSquares(self.projector, self.whitened.sinogram, self.noise.weights, self._pixel_mm)

    @property
    def _pixel_mm(self) -> tuple[float, float]:
        return self.geometry.voxel_mm[0], self.geometry.voxel_mm[1]

    def with_views(self, views: np.ndarray) -> Slab:
        arrays = {name: part[views] for name in self._on_device if (part := getattr(self, name)) is not None}
        return replace(self, projector=XrayProjector(self.geometry.subset(views)), **arrays)

    def withhold(self, share: float) -> tuple[Slab, Slab]:
        """Whole views. They become gaps, which keeps a helix regular."""
        views, sinogram = spread(len(self.sinogram), share), self.sinogram.clone()
        sinogram[views] = (sinogram[views - 1] + sinogram[(views + 1) % len(sinogram)]) / 2
        measured = torch.ones_like(sinogram, dtype=torch.bool) if self.measured is None else self.measured.clone()
        measured[views] = False
        return replace(self, sinogram=sinogram, measured=measured), self.with_views(views)

    def errors(self, *images: Tensor) -> Iterator[list[Tensor]]:
        yield [as_image_error(each) for each in (self.data, *map(self.misfit, images))]

    def misfit(self, x: Tensor) -> Tensor:
        """The data less A x, where it was measured."""
        misfit = self.sinogram - self.operator(x)
        return misfit if self.measured is None else misfit * self.measured

    def fbp(self, sinogram: Tensor, window: str = "ram-lak", cutoff: float = 1.0) -> Tensor:
        """FBP, FDK or helical FBP, with air outside the field of view.

        `cutoff` is a share of the finest detail that both the detector and the voxels can hold.
        """
        return _fbp(sinogram, self.geometry, window, cutoff)

    @cached_property
    def start(self) -> Tensor:
        """The sharp FBP of the `whitened` data."""
        return self.fbp(self.whitened.sinogram)

    def start_without_streaks(self) -> Tensor:
        """`start`, with its noise, but with what falls between the views taken from an edge-preserving image."""
        smooth = self.edge_preserving(*_BETWEEN_VIEWS)
        return smooth + self.fbp(self.whitened.misfit(smooth))

    @cached_property
    def start_deviation(self) -> Tensor:
        """The standard deviation of the noise in each voxel of `start`."""
        shape = (self.least_squares.mean_over_rays(self.variance) / self.least_squares.coverage).sqrt()
        # One draw of noise gives the factor, which depends on the filter and on how voxels sample the detector.
        noise = self._drawn_noise() / shape
        if self.held is not None:  # Toward the ends FBP has rays that the coverage lacks.
            coverage = self.least_squares.coverage.mean((1, 2))
            noise = noise[coverage > _FULLY_COVERED * coverage.max()]
        return shape * _deviation_of(noise[noise != 0])

    def _drawn_noise(self, step: int = 1) -> Tensor:
        """One draw of the noise of `start`, from every `step`th view."""
        variance = self.variance[::step] / step
        draw = white_like(variance)
        return _fbp(draw.mul_(variance.sqrt_()), self.geometry.subset(slice(None, None, step)), "ram-lak", 1.0)

    def finished(self, x: Tensor, steps: int, stiffness: float, strength: float) -> Tensor:
        """A stiff data step from a network's `x`, with what a loose one finds missing in it.

        From a `strength` of 1 down to 0.5 that is only its coarse part, which holds a lesion's contrast and little of
        the noise. From there to 0 ever finer detail follows, and with it the texture of an FBP.
        """
        result = self.least_squares.solve(x, steps, stiffness)
        if strength == 1:
            return result
        share, width = min(2 - 2 * strength, 1), _LESION_PIXELS * min(2 * strength, 1)
        loose = self.least_squares.solve(x, _TEXTURE_STEPS, _TEXTURE_STIFFNESS)
        return result + share * blur(loose - result, [0, width, width])

    def edge_preserving(self, weight: float, corner: float, z_share: float, iterations: int) -> Tensor:
        """The solver of that name, from a smooth FBP. `weight` is for a lone slice, and `z_share` for cubic voxels."""
        (dx, _, dz), slices = self.geometry.voxel_mm, self.geometry.image_shape[2]
        z_share *= min(dx / dz, 1)
        # Neighbours along z do part of the smoothing.
        weight /= 1 + 0.8 * z_share * (1 - 1 / slices)
        fit, start = self.least_squares, self.fbp(self.sinogram, "hann")
        return edge_preserving(fit, start, weight=weight, corner=corner, z_share=z_share, iterations=iterations)

    def non_negative_tv(self, iterations: int, weight: float | None = None) -> Tensor:
        """Total variation with no value under zero, which fills in missing angles best."""
        return Slice(XrayViews(self.geometry), self.whitened.sinogram, self.measured).least_tv(iterations, weight)

    def typical_deviation(self) -> float:
        """The median of `start_deviation` within the object."""
        inside = box_mean(self.start, 5) > 0.3
        if "start_deviation" in vars(self) or self.sinogram.numel() < _FEW_VALUES:
            return float(self.start_deviation[inside].median().nan_to_num())
        # For a method that needed no such map, it would take longer than the image did.
        return float(_deviation_of(self._drawn_noise(min(step_for_noise(self.geometry.angles_deg), 8))[inside]))


def _fbp(sinogram: Tensor, geometry: XrayGeometry, window: str, cutoff: float) -> Tensor:
    (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
    if geometry.beam == "cone" and not geometry.is_helical:
        sinogram, geometry = with_end_rows(sinogram, geometry)
    cutoff *= min(1.25 * geometry.column_mm / geometry.magnification / min(dx, dy), 1)
    radii = np.hypot(centred_positions(ny, dy)[:, None], centred_positions(nx, dx))
    inside = torch.from_numpy(radii <= np.abs(geometry.axis_distances).max()).to(sinogram.device)
    return fbp(sinogram, geometry, window, max(cutoff, 0.01)).to(sinogram.device) * inside


def _deviation_of(noise: Tensor) -> Tensor:
    """That of normal values about zero, from their median size."""
    return noise.abs().median().nan_to_num() / 0.6745


def bulk_attenuation(sinogram: Tensor, geometry: XrayGeometry) -> float:
    """That of the uniform disc whose shadows (view, row, column) have the same area and energy, in 1/mm."""
    widths = torch.from_numpy(np.gradient(geometry.axis_distances)).to(sinogram)
    # Products of neighbours leave out the noise's own energy.
    area, energy = sinogram @ widths, (sinogram[..., 1:] * sinogram[..., :-1]) @ widths[1:]
    area, energy = area.double().clamp_min(0), energy.double().clamp_min(0)
    bulk = float(9 * math.pi**3 / 256 * energy.square().sum() / area.pow(3).sum())
    largest = float(sinogram.abs().max()) / min(geometry.voxel_mm[:2])
    return min(bulk, largest) if 0 < bulk < math.inf else largest or 1e-12
