"""The views of a CT scanner."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.slices import Slice, Views
from hybrid_recon.ct.calibration.noise import estimate_noise
from hybrid_recon.ct.coverage import within
from hybrid_recon.ct.evidence import ray_pulls
from hybrid_recon.ct.grid import with_end_rows
from hybrid_recon.ct.softness import excuses
from hybrid_recon.errors import InputError
from hybrid_recon.operators import Fbp, XrayGeometry, XrayProjector, fbp
from hybrid_recon.operators.xray.ramp import RampFilter

_NEARLY_ALL = 0.95  # The paper's fan leaves the tips of the corners unseen, and its FBP keeps them.
_SHARE_OF_ROUGHNESS = 0.3  # that is taken for noise. Between few views, much of it is anatomy.


class XrayViews(Views):
    """Attenuation (z, y, x) -> line integrals (view, row, column). Slices of one scan share one of these."""

    start_steps = 3

    def __init__(self, geometry: XrayGeometry) -> None:
        self.geometry = geometry
        self.angles_deg, self.parallel = geometry.angles_deg, geometry.beam == "parallel"
        self.side = max(geometry.image_shape[:2])
        self._fbps: dict[str, Fbp] = {}

    @cached_property
    def operator(self) -> XrayProjector:
        return XrayProjector(self.geometry)

    def fbp(self, sinogram: Tensor, window: str = "ram-lak") -> Tensor:
        if self.geometry.is_helical:
            return fbp(sinogram, self.geometry, window).to(sinogram.device)
        geometry = self.geometry
        if geometry.beam == "cone":
            sinogram, geometry = with_end_rows(sinogram, geometry)
        if window not in self._fbps:
            self._fbps[window] = Fbp(geometry, window)
        image = self._fbps[window](sinogram)
        return image if self._field is None else image * self._field.to(image.device)

    @cached_property
    def _field(self) -> Tensor | None:
        """Where the detector reaches, beyond which FBP's values mean nothing; None if that is nearly everywhere."""
        inside = within(self.geometry, np.abs(self.geometry.axis_distances).max())
        return None if inside.mean() > _NEARLY_ALL else torch.from_numpy(inside)

    def excuses(self, sinogram: Tensor) -> Iterable[Tensor]:
        return excuses(sinogram, self.geometry, self.operator, self.fbp) if self.geometry.beam == "cone" else ()

    def pulls(self, problem: Slice, misfit: Tensor, draws: torch.Generator) -> Tensor:
        sinogram, measured = problem.sinogram.cpu(), None if problem.measured is None else problem.measured.cpu()
        variance = _SHARE_OF_ROUGHNESS * estimate_noise(sinogram, measured).variance(sinogram)
        return ray_pulls(self.operator, problem.sinogram, misfit, variance.to(misfit), problem.measured, draws)

    def balance(self, sinogram: Tensor) -> Tensor:
        ramp, gain = self._levelled_ramp
        return gain * ramp(sinogram)

    def mirror(self, sinogram: Tensor) -> Tensor:
        columns = self.geometry.columns
        source = np.interp(-self.geometry.column_positions, self.geometry.column_positions, np.arange(columns))
        before = np.floor(source).astype(int)
        after, weight = np.minimum(before + 1, columns - 1), torch.from_numpy(source - before).to(sinogram)
        return torch.lerp(sinogram[..., before], sinogram[..., after], weight)

    def subset(self, views: np.ndarray) -> XrayViews:
        return XrayViews(self.geometry.subset(views))

    def at(self, angles_deg: np.ndarray) -> XrayViews:
        if self.geometry.is_helical:
            raise InputError("is helical, so its views cannot be interpolated; choose another method")
        heights = None if self.geometry.source_z_mm is None else np.full(len(angles_deg), self.geometry.heights.mean())
        own, scale = self.geometry, self.geometry.source_scale
        if scale is not None:
            scale, heights = (np.interp(angles_deg, own.angles_deg, each, period=360) for each in (scale, own.heights))
            heights = heights if own.beam == "cone" else None
        return XrayViews(replace(own, angles_deg=angles_deg, source_z_mm=heights, source_scale=scale))

    @cached_property
    def _levelled_ramp(self) -> tuple[RampFilter, float]:
        geometry = self.geometry
        (nx, ny, _), (dx, dy, dz) = geometry.image_shape, geometry.voxel_mm
        spacing, share = geometry.column_mm / geometry.magnification, np.pi / len(self.angles_deg)
        ramp = RampFilter(geometry.columns, spacing, "ram-lak", 1.0, gap_mm=share * max(nx * dx, ny * dy))
        # The adjoint gives a voxel each view's value times the voxel's size over a ray's cross-section.
        gain = share * spacing / (dx * dy)
        if geometry.beam == "cone":
            gain *= geometry.row_mm / geometry.magnification / dz
        return ramp, gain
