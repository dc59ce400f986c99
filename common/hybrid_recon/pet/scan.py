"""A PET scan: counts, and all that their expectation is made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.residual import sum_of
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError, SettingError
from hybrid_recon.operators import Diagonal, GaussianBlur, LinearOperator, PetGeometry, PetProjector
from hybrid_recon.pet.calibration.decay import Tracer
from hybrid_recon.pet.gate import Gate
from hybrid_recon.pet.scatter.model import ScatterFit, ScatterModel
from hybrid_recon.settings import as_number


@dataclass(eq=False)
class PetScan(Scan):
    """counts ~ Poisson(efficiency · line_integral(psf(image)) + background).

    Attributes:
        counts: float32 ([tof,] view, row, column), and zero wherever `efficiency` is.
        efficiency: calibration × decay × normalisation × attenuation. It and `background` broadcast to `counts`.
        psf_fwhm_mm: along x, y and z.
        calibrated: whether the image is in Bq/mL.
        bq_per_g: the injected activity, decayed to time zero, over the patient's weight.
        facts: more for `summary`.
        read_first: reads only so many seconds, where the events have times.
        tracer, start_s: the image is the activity at the tracer's time zero, and the scan starts so long after that.
        corrections: those that the model holds, in DICOM's words.
        scatter_model: if scatter is yet to be estimated; see `with_scatter`.
        scatter: how that came out, once it is in `background`.
        read_frame: reads the events from one time to another, in seconds from the first.
        gates: if its description has any; a run then makes an image of each.
        tags: for its DICOM files, from the CT that it lies in.
        added: the scan and the change that `with_added` made this one of. They are cut or thinned in its place, so
            that the same counts are kept.
    """

    kind = "pet"
    tolerance, roughest = 0.06, 1.4
    suspects = "the normalization, the angles, and the place of the attenuation"
    counts: Tensor
    geometry: PetGeometry
    grid: ImageGrid
    efficiency: Tensor
    background: Tensor
    psf_fwhm_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    calibrated: bool = False
    duration_s: float | None = None
    bq_per_g: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    read_first: Callable[[float], PetScan] | None = None
    tracer: Tracer = field(default_factory=Tracer)
    start_s: float = 0.0
    corrections: tuple[str, ...] = ()
    scatter_model: ScatterModel | None = None
    scatter: ScatterFit | None = None
    read_frame: Callable[[float, float], PetScan] | None = None
    added: tuple[PetScan, Tensor] | None = None
    gates: tuple[Gate, ...] = ()
    tags: dict[str, Any] = field(default_factory=dict)
    accounts: tuple[Account, ...] = ()

    @property
    def data(self) -> Tensor:
        """The counts, whose expectation is `operator(image) + background`."""
        return self.counts

    @cached_property
    def operator(self) -> LinearOperator:
        return self.system(self.geometry, self.efficiency)

    @cached_property
    def prompts(self) -> float:
        return sum_of(self.counts)

    @property
    def psf_voxels(self) -> list[float]:
        """The FWHM along z, y and x."""
        return np.divide(self.psf_fwhm_mm, self.geometry.voxel_mm)[::-1].tolist()

    def system(self, geometry: PetGeometry, efficiency: Tensor) -> LinearOperator:
        """The model for some of the lines, or for another number of voxels."""
        return Diagonal(geometry.sinogram_shape, efficiency) @ self.lines(geometry)

    def lines(self, geometry: PetGeometry) -> LinearOperator:
        """The same without the efficiencies."""
        projector = PetProjector(geometry)
        return projector @ GaussianBlur(projector.domain_shape, self.psf_voxels)

    def summary(self) -> dict[str, Any]:
        views, rows, columns = self.counts.shape[-3:]
        return {
            "kind": self.kind,
            "beam": self.geometry.beam,
            "views": views,
            "rows": rows,
            "columns": columns,
            "tof_bins": self.geometry.tof_bins,
            "prompts": round(self.prompts),
            **self.facts,
            **({} if self.duration_s is None else {"duration_s": round(self.duration_s, 3)}),
            "calibrated": self.calibrated,
            "image_shape": list(self.grid.shape),
            "voxel_mm": [round(size, 4) for size in self.grid.voxel_mm],
        }

    def thinned(self, fraction: float, seed: int = 0) -> PetScan:
        """With each count kept by chance, which is a shorter scan of the same activity."""
        if as_number("fraction", fraction, 1e-6, 1) == 1:
            return self
        if self.added is not None:
            return self.added[0].thinned(fraction, seed).with_added(self.added[1])
        counts, rng = torch.empty_like(self.counts), np.random.default_rng(seed)
        for kept, part in zip(counts.numpy(), self.counts.numpy(), strict=True):
            whole = part.astype(np.int64)
            kept[...] = rng.binomial(whole, fraction) + fraction * (part - whole)
        return self.with_share(counts, fraction)

    def with_share(self, counts: Tensor, fraction: float) -> PetScan:
        """With `counts` that are that `fraction` of the scan's."""
        return replace(
            self,
            counts=counts,
            efficiency=self.efficiency * fraction,
            background=self.background * fraction,
            duration_s=self.duration_s and self.duration_s * fraction,
            facts={name: value for name, value in self.facts.items() if name != "delayeds"},
            read_first=None,
            read_frame=None,
            gates=(),
            added=None,
        )

    def with_added(self, change: Tensor) -> PetScan:
        """The new counts are expected values, and need not be whole."""
        if change.min() < 0:
            raise SettingError("probe_contrast must be positive for PET, since counts cannot be taken away")
        return replace(self, counts=self.counts + self.operator(change.mean(0)), added=(self, change))

    def with_scatter(self) -> PetScan:
        """With scatter estimated and in its `background`, if it has a `scatter_model`. That takes seconds."""
        if self.scatter_model is None or not self.prompts:
            return self
        from hybrid_recon.pet.scatter.estimate import add_scatter  # Most runs need none of its imports.

        background, fit = add_scatter(self.counts, self.efficiency, self.background, self.geometry, self.scatter_model)
        changes: dict[str, Any] = {"warnings": self.warnings + fit.warnings, "corrections": (*self.corrections, "SCAT")}
        return replace(self, background=background, scatter=fit, scatter_model=None, **changes)

    def frame(self, start_s: float, duration_s: float) -> PetScan:
        """The events of so many seconds, from `start_s` after the first. Its image is still that of time zero."""
        if self.read_frame is None or self.duration_s is None:
            raise InputError("has no events with times, so it cannot be cut into frames")
        if (stop := as_number("start_s", start_s) + as_number("duration_s", duration_s, 1e-3)) > self.duration_s + 1e-6:
            raise InputError(f"lasts {self.duration_s:g} s, which is less than the {stop:g} asked for")
        part = self.read_frame(start_s, stop)
        return part if self.added is None else part.with_added(self.added[1])

    def gate(self, number: int) -> PetScan:
        """The events of one of its `gates`. Its image is still that of time zero."""
        part = self.gates[number].read()
        return part if self.added is None else part.with_added(self.added[1])

    def first(self, seconds: float) -> PetScan:
        """The start of a list of events. A sinogram has no times, so it is thinned."""
        if self.duration_s is None:
            raise InputError("has no `duration_s`, so it cannot be cut to a time; give that, or use `fraction`")
        if as_number("seconds", seconds, 1e-3) > self.duration_s:
            raise InputError(f"lasts {self.duration_s:g} s, which is less than the {seconds:g} asked for")
        if self.read_first is None:
            return self.thinned(seconds / self.duration_s)
        part = self.read_first(seconds)
        return part if self.added is None else part.with_added(self.added[1])
