"""Dynamic Cartesian MRI: a few readouts in each frame, often with one through the centre of k-space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.evidence import smooth
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.scan import Scan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.mri.calibration.first_series import first_series, time_courses
from hybrid_recon.mri.calibration.noise import usable_noise
from hybrid_recon.mri.calibration.temporal_basis import navigator_series, temporal_basis
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.sequence import sequence_summary
from hybrid_recon.operators import Fourier, LinearOperator, Subspace, fftc, ifftc
from hybrid_recon.operators.fourier import resize_centred

FEWEST_PARTITIONS = 8  # With fewer, the phase-encoding planes are too narrow to work in, and the slices serve.
_MIN_MATRIX = 8
_COARSE = (48, 48, 8)  # the most (kx, ky, kz) of a first series
_VALUES_A_COIL = 30  # float32 values that a voxel needs for each coil, in the maps and the solver's copies of them
_TINY = 1e-12  # keeps lines that were never read from a division by zero


def check_series_size(shape: Sequence[int], frames: int, coils: int) -> None:
    """Refuses a series on a grid (x, y, z) that memory could not hold, or not reconstruct."""
    check_size((*shape, max(frames, _VALUES_A_COIL * coils)), 4)


def frame_spacing(times: np.ndarray | None) -> float:
    """The usual time from one frame to the next, in seconds; 1 if the frames have no times."""
    return 1.0 if times is None or len(times) < 2 else float(np.median(np.diff(times)).round(6))


def readouts_of(scan: CartesianScan) -> dict[str, Any]:
    """The arguments of a `DynamicScan` for a Cartesian one in several frames. kz numbers the slices of a 2D scan."""
    frame, kz, ky = scan.mask.any(3).nonzero().T
    untimed = ["The scan gives no times, so its frames were taken to be 1 s apart."] * (scan.frame_times is None)
    return scan.calibration_data() | {
        "readouts": scan.kspace[frame, kz, :, ky],
        "lines": torch.stack([frame, ky, kz], 1),
        "matrix": (scan.mask.shape[2], scan.mask.shape[1] if scan.volumetric else 1),
        "grid": scan.grid,
        "frame_seconds": frame_spacing(scan.frame_times),
        "frame_times": scan.frame_times,
        "acquisition": scan.acquisition,
        "warnings": scan.warnings + untimed,
    }


@dataclass(eq=False)
class DynamicScan(Scan):
    """The series is X = UΦ.

    Attributes:
        readouts: complex64 (readout, coil, kx), centred.
        lines: each readout's frame, ky and kz, from 0, with the centre at n // 2.
        matrix: the encoded (ky, kz).
        grid: the output image, which is the centre of the encoded field of view.
        rank, given_basis: how many temporal components to find; or Φ itself, (rank, frame).
        sensitivities: known coil maps (z, coil, y, x).
        noise: noise-only samples (coil, sample).
        reference: a separate calibration scan (z, coil, ky, kx).
        noise_deviation: the known deviation of one complex sample; by default it is read from the navigators.
    """

    kind = "mri_dynamic"
    suspects = "the order of the lines, and try a higher `rank`"
    tolerance = 0.12
    readouts: Tensor
    lines: Tensor
    matrix: tuple[int, int]
    grid: ImageGrid
    frame_seconds: float = 1.0
    rank: int | None = None
    given_basis: Tensor | None = None
    sensitivities: Tensor | None = None
    noise: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
    reference: Tensor | None = None
    noise_deviation: float | None = None
    frame_times: np.ndarray | None = None
    acquisition: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        encoded, finite = (self.readouts.shape[2], *self.matrix), self.readouts.isfinite()
        if min(encoded[1], max(encoded[0], encoded[2])) < _MIN_MATRIX:
            raise InputError(f"a matrix of {encoded} is too small for an image; check the order of the axes")
        if any(wanted > size for wanted, size in zip(self.grid.shape, encoded, strict=True)):
            raise InputError(f"an image of shape {self.grid.shape} is larger than the encoded {encoded}")
        self.frames = int(self.lines[:, 0].max()) + 1 if self.given_basis is None else self.given_basis.shape[1]
        if not finite.all():
            self.readouts = self.readouts.masked_fill(~finite, 0)
        alive = self.readouts.any(2).any(0)
        usable = finite[:, alive].flatten(1).all(1) & self.readouts.flatten(1).any(1)
        if not usable.any():
            raise InputError("holds no usable samples: its k-space is all zero or NaN")
        if not usable.all():
            self.warnings.append(
                f"{int((~usable).sum())} readouts were empty, NaN or infinite, and were given no weight."
            )
            self.readouts, self.lines = self.readouts[usable], self.lines[usable]
        account = Account("lines", len(usable)).without("blank, NaN or infinite", int((~usable).sum()), warns=False)
        self.accounts = (account.closed(len(self.readouts)),)
        dead = f"No signal in coil {(~alive).nonzero().flatten().tolist()}."
        if not alive.all() and dead not in self.warnings:
            self.warnings.append(dead)
        if self.frame_times is not None and len(self.frame_times) != self.frames:
            raise InputError(f"has times for {len(self.frame_times)} frames, and a basis for {self.frames}")
        self.noise = usable_noise(self.noise, len(alive), self.warnings)
        if self.navigators.all():
            raise InputError("has only readouts through the centre of k-space")
        seen = len(self.lines[self.navigators, 0].unique())
        self.navigated = seen >= max(self.frames / 2, 2)
        if self.given_basis is None and self.frames < 2:
            raise InputError("has one frame, so it is no series; use acs")
        seen = seen if self.navigated else self.frames
        if self.rank is not None and self.rank > (most := seen if self.given_basis is None else len(self.given_basis)):
            raise InputError(f"rank is {self.rank}, and the scan has only {most} temporal components")

    @property
    def data(self) -> Tensor:
        return self.readouts

    @cached_property
    def operator(self) -> LinearOperator:
        """The spatial factor U (rank, z, y, x) over the encoded field of view -> `data`."""
        subspace = Subspace(self.coil_maps(self.readouts)[0], self.basis.T[self.lines[:, 0]], self.lines[:, 1:])
        return Fourier(subspace.range_shape, (-1,)) @ subspace

    @property
    def navigators(self) -> Tensor:
        """Which readouts pass through the centre."""
        return (self.lines[:, 1:] == torch.tensor(self._centre)).all(1)

    @cached_property
    def basis(self) -> Tensor:
        """Φ, (rank, frame), with orthonormal rows."""
        if self.given_basis is not None:
            q, r = torch.linalg.qr(self.given_basis[: self.rank].T)
            return (q * r.diagonal().sgn()).T
        if not self.navigated:
            return temporal_basis(*self.first_series, self.rank)
        navigators = self.navigators
        return temporal_basis(
            *navigator_series(self.readouts[navigators], self.lines[navigators, 0], self.frames), self.rank
        )

    @cached_property
    def first_series(self) -> tuple[Tensor, float]:
        """See `first_series`: of the middle of k-space, with the coil maps of its time average."""
        sizes, centre = torch.tensor(self.matrix).minimum(torch.tensor(_COARSE[1:])), torch.tensor(self._centre)
        places = self.lines[:, 1:] - centre + sizes // 2
        if not (near := ((places >= 0) & (places < sizes)).all(1)).any():
            raise InputError("has no readouts near the centre of k-space")
        readouts = resize_centred(self.readouts[near], [min(self.readouts.shape[2], _COARSE[0])])
        readouts, (ny, nz) = readouts / readouts.abs().max(), sizes.tolist()
        lines, grid = torch.cat([self.lines[near, :1], places[near]], 1), ImageGrid.centred((readouts.shape[2], ny, nz))
        coarse = DynamicScan(readouts, lines, (ny, nz), grid, given_basis=torch.ones(1, self.frames))
        maps, at = coarse.coil_maps(readouts)[0], (lines[:, 0], slice(None), lines[:, 2], lines[:, 1])
        kspace, mask = readouts.new_zeros(self.frames, *maps.shape), torch.zeros(self.frames, 1, nz, ny, 1)
        kspace[at], mask[at] = ifftc(readouts, (-1,)), 1

        def back(hybrid: Tensor) -> Tensor:
            return (maps.conj() * ifftc(hybrid, (2, 3))).sum(1)

        return first_series(
            lambda x: back(mask * fftc(maps * x[:, None], (2, 3))), back(kspace), time_courses(self.acquisition)
        )

    @property
    def brightness(self) -> Tensor:
        """Of each frame as a whole."""
        return self.basis[0] if self.given_basis is None else torch.ones(self.frames)

    @property
    def acceleration(self) -> float:
        """Of each frame."""
        return self.frames * self.matrix[0] * self.matrix[1] / len(self.lines.unique(dim=0))

    def coil_maps(self, readouts: Tensor, mixing: Tensor | None = None) -> tuple[Tensor, Tensor, list[str]]:
        """(coil, z, y, x), by ESPIRiT on the time average of `readouts`, whose coils are `mixing` of the scanner's.

        Also the coil images of what folds in, for a `brightness` of 1; and warnings.
        """
        (ny, nz), points = self.matrix, self.lines[:, 2] * self.matrix[0] + self.lines[:, 1]
        # Each line is divided by its frames' overall brightness, so that lines from before and after contrast agree.
        brightness = self.brightness[self.lines[:, 0]]
        sums = readouts.new_zeros(nz * ny, *readouts.shape[1:]).index_add_(
            0, points, readouts * brightness.conj()[:, None, None]
        )
        sums /= torch.zeros(nz * ny).index_add_(0, points, brightness.abs().square()).clamp_min(_TINY)[:, None, None]
        known, reference = (
            part if part is None or mixing is None else torch.einsum("vc,zcyx->zvyx", mixing, part)
            for part in (self.sensitivities, self.reference)
        )
        kspace, thin = sums.view(1, nz, ny, *sums.shape[1:]).transpose(2, 3).contiguous(), nz < FEWEST_PARTITIONS
        if thin:
            kspace, reference = ifftc(kspace, (1,)), None if reference is None else ifftc(reference, (0,))
        average = CartesianScan(kspace, volumetric=not thin, sensitivities=known, reference=reference)
        maps, folded, warnings = average.maps_and_folded()
        warnings += average.centre_warnings
        return maps.transpose(0, 1), folded.transpose(0, 1), warnings

    def with_added(self, change: Tensor) -> DynamicScan:
        """As far as the temporal basis can hold it."""
        series = resize_centred(change, self.operator.domain_shape[1:])
        u = torch.tensordot(self.basis.conj(), series.to(self.basis.dtype), 1)
        phase = smooth((self.operator.H(self.data) * u.conj()).sum(0)).sgn()
        return replace(self, readouts=self.readouts + self.operator(u * phase), warnings=list(self.warnings))

    def summary(self) -> dict[str, Any]:
        readouts, coils, kx = self.readouts.shape
        return {
            "kind": self.kind,
            "matrix": [kx, *self.matrix],
            "coils": coils,
            "frames": self.frames,
            "frame_seconds": round(self.frame_seconds, 4),
            "readouts": readouts,
            "navigators": int(self.navigators.sum()),
            "rank": len(self.basis),
            "acceleration": round(self.acceleration, 2),
            "image_shape": list(self.grid.shape),
            "voxel_mm": [round(size, 4) for size in self.grid.voxel_mm],
            **sequence_summary(self.acquisition),
        }

    @property
    def _centre(self) -> tuple[int, int]:
        return self.matrix[0] // 2, self.matrix[1] // 2
