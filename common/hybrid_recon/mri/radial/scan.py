"""Radial MRI: multi-coil spokes through the centre of k-space."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.figures import Figure, Plot
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.projections import ProjectionScan
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.espirit import unit_vectors
from hybrid_recon.mri.calibration.gradient_delays import find_delays
from hybrid_recon.mri.calibration.noise import usable_noise
from hybrid_recon.mri.calibration.phase import reference_coil
from hybrid_recon.mri.calibration.radial import calibrate_spokes
from hybrid_recon.mri.calibration.spoke_errors import SpokeErrors, find_spoke_errors
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.sequence import sequence_summary
from hybrid_recon.mri.virtual_lesions import kspace_of
from hybrid_recon.operators import CoilMaps, LinearOperator, Nufft, Sampling
from hybrid_recon.operators.linear import Stacked
from hybrid_recon.operators.xray.weights import angular_spacing

_MIN_SIDE = 16
_PEAK_SHARE, _PEAK_SAMPLES = 1 / 8, 6  # Gradient delays move a spoke's peak by less than the larger of the two.
_FEWEST_DEGREES = 150  # Spokes that span less leave a wedge of k-space empty.


class RadialScan(ProjectionScan):
    """Spokes in the order of acquisition. It takes ownership of the tensors that it is given.

    Args:
        kspace: complex64 (frame, slice, coil, spoke, sample), with the centre at n // 2 and zeros where not sampled.
        angles_deg: broadcastable to (frame, slice, spoke).
        side: of the encoded image, in pixels: the samples over the readout's oversampling.
        grid: the output image, which is the centre of the encoded one; all of it, in 1 mm voxels, by default.
        noise: noise-only samples (coil, sample).
        delays: Sxx, Syy and Sxy in samples (see `Spokes.delayed`); found from the data by default.

    Attributes:
        spoke_errors: those of the strongest slice, if its spokes disagreed. `kspace` is then corrected for them.
    """

    kind = "mri_radial"
    suspects = "the angles of the spokes and their order, and for motion"
    roughest = 1.3
    _slicewise = "hybrid_recon.mri.radial.splitter:RadialSlices"

    def __init__(
        self,
        kspace: Tensor,
        angles_deg: np.ndarray,
        side: int,
        *,
        grid: ImageGrid | None = None,
        noise: Tensor | None = None,
        delays: np.ndarray | None = None,
    ) -> None:
        frames, slices, coils, spokes, _ = kspace.shape
        if side < _MIN_SIDE:
            raise InputError(f"an image of {side} pixels a side is too small; check the order of the axes")
        self.side, self.grid, self.warnings = side, grid or ImageGrid.centred((side, side, slices)), []
        if max(self.grid.shape[:2]) > side or self.grid.shape[2] != slices:
            raise InputError(f"an image of shape {self.grid.shape} does not fit the encoded {(side, side, slices)}")
        self.angles_deg = np.array(np.broadcast_to(angles_deg, (frames, slices, spokes)), float)
        finite = kspace.isfinite().all(2)
        if broken := int((~finite).sum()):
            self.warnings.append(f"{broken} samples were NaN or infinite, and were given no weight.")
        held = kspace.any(2)
        self.kspace = kspace.masked_fill_(~finite.unsqueeze(2), 0)
        self.sampled = self.kspace.any(2)
        account = Account("spokes", frames * slices * spokes).without("blank", int((~held.any(3)).sum()))
        account = account.without("NaN or infinite", int((held.any(3) & ~(held & finite).any(3)).sum()), warns=False)
        self.accounts = (account.closed(int(self.sampled.any(3).sum())),)
        if not self.sampled.any():
            raise InputError("has no usable samples: all are zero, NaN or infinite")
        if dead := coils - int(self.kspace.any((0, 1, 3, 4)).sum()):
            self.warnings.append(f"{dead} of the {coils} coils hold no signal, and were given no weight.")
        if empty := int((~self.sampled.any((2, 3))).sum()):
            self.warnings.append(f"{empty} slices have no data and are left at zero.")
        self.noise = usable_noise(noise, coils, self.warnings)

        self.delays = np.zeros(3)
        strongest = np.unravel_index(int(self.kspace.abs().amax((2, 3, 4)).argmax()), (frames, slices))
        self._check(self.kspace[strongest], self._spokes(*strongest))
        self.delays = find_delays(self.kspace[strongest], self._spokes(*strongest)) if delays is None else delays
        self.spoke_errors = self._correct_spokes((int(strongest[0]), int(strongest[1])), fit_delays=delays is None)

    @property
    def data(self) -> Tensor:
        """Complex64 ([frame,] slice, coil, spoke, sample); the frame axis is there only if there are several."""
        return self.kspace.squeeze(0)

    @cached_property
    def operator(self) -> LinearOperator:
        """Complex images ([frame,] z, y, x) over the encoded field of view -> `data`."""
        slices = []
        for kspace, spokes in self.slices():
            maps = torch.zeros(len(kspace), self.side, self.side, dtype=kspace.dtype)
            maps = unit_vectors(calibrate_spokes(kspace, spokes, self.noise).scanner_maps if kspace.any() else maps)
            encoding = Nufft(maps.shape, spokes.trajectory) @ CoilMaps(maps)
            slices.append(Sampling(kspace.shape, spokes.sampled) @ encoding)
        depth = self.kspace.shape[1]
        frames = [Stacked(slices[first : first + depth]) for first in range(0, len(slices), depth)]
        return frames[0] if len(frames) == 1 else Stacked(frames)

    @property
    def sparsity(self) -> float:
        """A full scan has twice as many spokes as the image has pixels a side."""
        counts = self.sampled.any(3).sum(2)
        return 2 * self.side / int(counts[counts > 0].min())

    def summary(self) -> dict[str, Any]:
        frames, _, coils, spokes, samples = self.kspace.shape
        return {
            "kind": self.kind,
            "spokes": spokes,
            "samples": samples,
            "coils": coils,
            "frames": frames,
            "sparsity": round(self.sparsity, 2),
            "gradient_delays": dict(zip(("xx", "yy", "xy"), self.delays.round(3).tolist(), strict=True)),
            **self._spoke_summary(),
            "noise_scan": self.noise is not None,
            "image_shape": list(self.grid.shape),
            "voxel_mm": [round(size, 4) for size in self.grid.voxel_mm],
            **sequence_summary(self.acquisition),
        }

    def every(self, step: int) -> RadialScan:
        scan = copy(self)
        vars(scan).pop("operator", None)
        scan.kspace, scan.sampled = self.kspace[..., ::step, :], self.sampled[..., ::step, :]
        scan.angles_deg = self.angles_deg[..., ::step]
        if not scan.sampled.any():
            raise InputError(f"has no usable samples in every {step}th spoke")
        return scan

    def with_added(self, change: Tensor) -> RadialScan:
        scan = copy(self)
        scan.kspace = self.kspace + kspace_of(change, self)
        return scan

    def slices(self) -> Iterator[tuple[Tensor, Spokes]]:
        """Each slice's k-space (coil, spoke, sample) with its spokes, frame by frame."""
        return ((self.kspace[index], self._spokes(*index)) for index in np.ndindex(self.kspace.shape[:2]))

    @cached_property
    def reference_coil(self) -> Tensor:
        """The one whose phase the images get."""
        middle = self.kspace.shape[-1] // 2
        return reference_coil(self.kspace[..., middle - _PEAK_SAMPLES : middle + _PEAK_SAMPLES].movedim(2, 0))

    def _spokes(self, frame: int | np.intp, depth: int | np.intp) -> Spokes:
        spokes = Spokes.through_centre(self.angles_deg[frame, depth], self.kspace.shape[-1], self.side)
        return replace(spokes, sampled=self.sampled[int(frame), int(depth)]).delayed(self.delays)

    def _correct_spokes(self, strongest: tuple[int, int], fit_delays: bool) -> SpokeErrors | None:
        """The strongest slice shows whether there is a need, and gives the delays of all."""
        undelayed = {index: self._spokes(*index).delayed(-self.delays) for index in np.ndindex(self.kspace.shape[:2])}
        kspace, spokes = self.kspace[strongest], undelayed[strongest]
        # Given delays stand even if they are wrong, and gains must not stand in for the right ones.
        if not fit_delays and find_spoke_errors(kspace, spokes, find_delays(kspace, spokes), True) is None:
            return None
        found = find_spoke_errors(kspace, spokes, self.delays, fit_delays)
        if found is None:
            return None
        self.delays = found.delays
        for index, spokes in undelayed.items():
            if self.sampled[index].any():
                own = found if index == strongest else find_spoke_errors(self.kspace[index], spokes, self.delays, False)
                if own is not None:
                    self.kspace[index] = own.removed(self.kspace[index])
        return found

    def _spoke_summary(self) -> dict[str, Any]:
        if (errors := self.spoke_errors) is None:
            return {}
        sizes = {
            "phase_rms_deg": np.angle(errors.gains, deg=True).std(),
            "gain_rms": np.abs(errors.gains).std(),
            "echo_shift_rms_samples": errors.shifts.std(),
            "off_resonance_pixels": np.abs(errors.slopes).max() * self.kspace.shape[-1] / (2 * np.pi),
        }
        return {"spoke_errors": {name: round(float(size), 3) for name, size in sizes.items()}}

    def figures(self, result: Reconstruction) -> list[Figure]:
        if (errors := self.spoke_errors) is None:
            return []
        curves = {"Phase (°)": np.angle(errors.gains, deg=True), "Gain": np.abs(errors.gains)}
        plots = [Plot(name, np.arange(len(curve)), {name: curve}, "Spoke", name) for name, curve in curves.items()]
        note = (
            "The spokes disagreed at the centre of k-space, and were divided by these. They are of the strongest slice."
        )
        return [Figure("Errors of the spokes", note, plots)]

    def _check(self, kspace: Tensor, spokes: Spokes) -> None:
        offset = int(kspace.abs().sum((0, 1)).argmax()) - spokes.samples // 2
        if abs(offset) > max(_PEAK_SHARE * spokes.samples, _PEAK_SAMPLES):
            raise InputError(f"its spokes peak {offset} samples from n // 2; check the axes, and that they are centred")
        span = np.degrees(angular_spacing(np.radians(spokes.angles_deg), np.pi)[2])
        if span < _FEWEST_DEGREES:
            self.warnings.append(f"The spokes cover only {span:.0f}° of 180°; check that the angles are in degrees.")
