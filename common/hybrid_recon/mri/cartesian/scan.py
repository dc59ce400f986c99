"""Cartesian MRI: multi-slice or 3D k-space, and its division into independent 2D problems."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.caution import Caution
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.residual import Place
from hybrid_recon.core.scan import Scan
from hybrid_recon.core.threads import side_by_side
from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.calibration.coils import mix_coils
from hybrid_recon.mri.calibration.espirit import MIN_CALIBRATION_LINES, calibration_lines, unit_vectors
from hybrid_recon.mri.calibration.noise import noise_to_whiten_by, usable_noise
from hybrid_recon.mri.calibration.sampling import clean_kspace, ends_at_its_centre, has_no_gaps, peak_offset
from hybrid_recon.mri.cartesian.problem import Plane, SenseProblem
from hybrid_recon.mri.cartesian.stand_ins import StandIns
from hybrid_recon.mri.sequence import sequence_summary
from hybrid_recon.mri.virtual_lesions import kspace_of
from hybrid_recon.operators import CoilMaps, Fourier, LinearOperator, Sampling, fftc, ifftc
from hybrid_recon.operators.coils import plain_image
from hybrid_recon.operators.fourier import resize_centred

_MIN_MATRIX = 8
_Z, _Y, _X = 0, 1, 2
_SPACE = (0, 2, 3)  # the spatial axes of (z, coil, y, x)
_HALF_MISSING = Caution(
    "The lines stop at the centre of k-space, as if the scan had been stopped, or its file is still being copied."
)


class CartesianScan(Scan):
    """Centred multi-coil k-space on a grid. It takes ownership of the tensors that it is given.

    Args:
        kspace: complex64 (frame, z, coil, ky, kx), zero where not sampled. z is `kz` if `volumetric`, else `slice`.
        grid: the output image, which is the centre of the encoded field of view; all of it, in 1 mm voxels, by default.
        mask: boolean, broadcastable to (frame, z, ky, kx). By default, where there is data.
        sensitivities: known coil maps (z, coil, y, x).
        reference: a separate calibration scan (z, coil, ky, kx).
        noise: noise-only samples (coil, sample).
        noise_deviation: the known deviation of one complex sample; estimated by default.

    Attributes:
        guide_file: the image of another contrast that the scan's description names, with its key in that file.
        line_turns: (frame, z, ky), rising with the time at which each line was measured; None if that is unknown.
        centre_warnings: those of `warnings` that say that k-space peaks away from its declared centre.
    """

    kind = "mri"
    suspects = "the order and phase of the lines, and for motion"
    guide_file: tuple[Path, str | None] | None = None
    line_turns: np.ndarray | None = None
    _guide: Tensor | None = None

    def __init__(
        self,
        kspace: Tensor,
        *,
        volumetric: bool = False,
        grid: ImageGrid | None = None,
        mask: Tensor | None = None,
        sensitivities: Tensor | None = None,
        reference: Tensor | None = None,
        noise: Tensor | None = None,
        noise_deviation: float | None = None,
    ) -> None:
        _, depth, coils, ky, kx = kspace.shape
        self.volumetric = volumetric and depth > 1
        self.grid = grid or ImageGrid.centred((kx, ky, depth))
        if any(wanted > encoded for wanted, encoded in zip(self.grid.shape, (kx, ky, depth), strict=True)):
            raise InputError(f"an image of shape {self.grid.shape} is larger than the encoded {(kx, ky, depth)}")
        self.mask, self.warnings, lines = clean_kspace(kspace, mask, whole_readouts=self.volumetric and kx > 1)
        self.accounts = (lines,)
        self.kspace, self._sensitivities = kspace, sensitivities
        noise, self._noise_deviation = usable_noise(noise, coils, self.warnings), noise_deviation
        self._has_noise_scan = noise is not None
        self._noise = noise_to_whiten_by(noise, kspace[0, depth // 2], self.mask[0, depth // 2], self.warnings)
        self._reference = None if reference is None or not reference.any() else self._centred_reference(reference)

        self._offset = peak_offset(kspace, self.volumetric)
        self.centre_warnings: list[str] = []
        if any(self._offset):
            self.centre_warnings.append(
                Caution(
                    f"The peak of k-space is {self._offset} samples (kz, ky, kx) from the declared centre. Check the "
                    "header's centre, and that the data is centred."
                )
            )
        if ends_at_its_centre(self.mask):
            self.centre_warnings.append(_HALF_MISSING)
        self.warnings += self.centre_warnings
        if not self.volumetric and (empty := int((~self.mask.flatten(2).any(2)).sum())):
            self.warnings.append(f"{empty} slices have no data and are left at zero.")
        if self.grid.shape[0] < kx and self._constant_along(_X):
            self._drop_readout_oversampling(self.grid.shape[0])
        self._depth_axis = self._choose_depth_axis()
        sides = [size for axis, size in enumerate(self.mask.shape[1:]) if axis != self._depth_axis]
        if min(sides) < _MIN_MATRIX:
            raise InputError(
                f"a matrix of {sides[0]} x {sides[1]} is too small for an image; check the order of the axes"
            )

    @property
    def data(self) -> Tensor:
        """Complex64 ([frame,] z, coil, ky, kx); the frame axis is there only if there are several."""
        return self.kspace.squeeze(0)

    @cached_property
    def operator(self) -> LinearOperator:
        """Complex images ([frame,] z, y, x) over the encoded field of view -> `data`, with one set of coil maps."""
        maps = self.coil_maps()[0]
        fourier = Fourier(maps.shape, (-4, -2, -1) if self.volumetric else (-2, -1))
        return Sampling(maps.shape, self.mask.unsqueeze(2).squeeze(0)) @ fourier @ CoilMaps(maps)

    def coil_maps(self) -> tuple[Tensor, list[str]]:
        """One set, ([frame,] z, coil, y, x), of unit norm; and warnings about it."""
        return self._calibrated(1, lambda problem: unit_vectors(mix_coils(problem.unmixing, problem.maps[0])))

    def maps_and_folded(self) -> tuple[Tensor, Tensor, list[str]]:
        """As `coil_maps`, with the coil images of any anatomy that folds in, which one set cannot hold."""

        def both(problem: SenseProblem) -> Tensor:
            folded = torch.zeros_like(problem.maps[0])
            if len(problem.maps) > 1:
                x = problem.least_squares(torch.zeros_like(problem.adjoint_data), problem.fold_damping, 20)
                folded = problem.maps[1] * x[1]
            return torch.cat(
                [unit_vectors(mix_coils(problem.unmixing, problem.maps[0])), mix_coils(problem.unmixing, folded)]
            )

        joined, warnings = self._calibrated(2, both)
        maps, folded = joined.chunk(2, -3)
        return maps, folded, warnings

    def _calibrated(self, map_sets: int, images_of: Callable[[SenseProblem], Tensor]) -> tuple[Tensor, list[str]]:
        calibrate, warnings = Calibration(map_sets=map_sets), set[str]()

        def of_plane(plane: Plane) -> Tensor:
            warnings.update((problem := calibrate(plane)).warnings)
            return images_of(problem)

        return self._map(of_plane, recentre=False).movedim(0, 2).squeeze(0).contiguous(), sorted(warnings)

    @property
    def plane_voxels(self) -> int:
        """So many voxels of a volume need about the memory that solving one plane does."""
        return self.kspace.numel() // self.plane_count // 2 + 1

    @property
    def acceleration(self) -> float:
        """Encoded samples over measured ones."""
        masks = self.mask if self.volumetric else self.mask[self.mask.flatten(2).any(2)]
        return masks.numel() / int(masks.count_nonzero())

    @property
    def fully_sampled(self) -> bool:
        return all(has_no_gaps(mask) for mask in self.mask.flatten(0, 1) if mask.any())

    @property
    def plane_count(self) -> int:
        return len(self.mask) * self.mask.shape[1 + self._depth_axis]

    def summary(self) -> dict[str, Any]:
        frames, depth, coils, ky, kx = self.kspace.shape
        return {
            "kind": self.kind,
            "encoding": "3D" if self.volumetric else "2D",
            "matrix": [kx, ky, depth],
            "coils": coils,
            "frames": frames,
            "acceleration": round(self.acceleration, 2),
            "noise_scan": self._has_noise_scan,
            "calibration_scan": self._reference is not None,
            "image_shape": list(self.grid.shape),
            "voxel_mm": [round(size, 4) for size in self.grid.voxel_mm],
            **sequence_summary(self.acquisition),
        }

    def calibration_data(self) -> dict[str, Any]:
        """What it was given beside its k-space, by the names of its arguments."""
        return {
            "sensitivities": self._sensitivities,
            "reference": None if self._reference is None else self._reference[0],
            "noise": self._noise,
            "noise_deviation": self._noise_deviation,
        }

    def first_plain_image(self) -> Tensor:
        """The zero-filled image (z, y, x) of the first frame."""
        return self.on_grid(self._map(lambda plane: plain_image(plane.kspace)[None], recentre=True)[0, :1])

    def with_guide(self, volume: Tensor) -> Self:
        """Whose planes carry their part of an image (z, y, x) on `grid`."""
        scan = copy(self)
        scan._guide = resize_centred(volume, self.mask.shape[1:])
        return scan

    def undersampled(self, mask_of: Callable[[tuple[int, int]], Tensor]) -> Self:
        """Under the mask of its (ky, kx), or of the (ky, kz) of a 3D scan."""
        _, depth, ky, kx = self.mask.shape
        scan, kept = copy(self), mask_of((ky, depth)).T[:, :, None] if self.volumetric else mask_of((ky, kx))
        vars(scan).pop("operator", None)
        if not (mask := self.mask & kept).any():
            raise InputError("has no samples that the mask keeps")
        scan.mask, scan.kspace = mask, self.kspace * mask.unsqueeze(2)
        scan._depth_axis = scan._choose_depth_axis()
        return scan

    def with_added(self, change: Tensor) -> Self:
        scan = copy(self)
        scan.kspace = self.kspace + kspace_of(change, self)
        return scan

    def planes(self) -> Iterator[Plane]:
        """The 2D problems, frame by frame. A 3D scan is first transformed along an axis that is fully sampled."""
        return self._oriented_planes(recentre=True)

    def paste(self, plane: Plane, images: Tensor, volumes: Tensor) -> None:
        """Puts its images (..., row, column) into `volumes` (..., frame, z, y, x) over the encoded field of view."""
        target = volumes.select(-4, plane.frame).select(self._depth_axis - 3, plane.depth)
        target.copy_(images.mT if plane.transposed else images)

    def on_grid(self, volumes: Tensor) -> Tensor:
        """From (frame, z, y, x) over the encoded field of view to ([frame,] z, y, x)."""
        return resize_centred(volumes, self.grid.shape[::-1]).squeeze(0)

    def place_of(self, plane: Plane) -> Place | None:
        """In the image; None if that leaves the plane out."""
        axis, frame, size = self._depth_axis, plane.frame if len(self.mask) > 1 else None, self.grid.shape[::-1]
        if not 0 <= (at := plane.depth - self.mask.shape[1 + axis] // 2 + size[axis] // 2) < size[axis]:
            return None
        return Place.of(at, at, frame) if axis == _Z else Place.of(0, size[_Z] - 1, frame, name=f"{'zyx'[axis]} = {at}")

    def _map(self, images_of: Callable[[Plane], Tensor], recentre: bool) -> Tensor:
        """Each plane's images (n, row, column), as (n, frame, z, y, x)."""
        volumes, planes = None, self._oriented_planes(recentre)
        for plane, images in side_by_side(
            lambda one: (one, images_of(one)), planes, self.plane_count, self.plane_voxels
        ):
            volumes = images.new_empty(len(images), *self.mask.shape) if volumes is None else volumes
            self.paste(plane, images, volumes)
        assert volumes is not None
        return volumes

    def cut(self, volumes: Tensor) -> Iterator[tuple[Plane, Tensor]]:
        """Each of `planes()` with its part (row, column) of images (frame, z, y, x) over the encoded field of view."""
        pieces = (piece for volume in volumes for piece in volume.unbind(self._depth_axis))
        return (
            (plane, piece.T if plane.transposed else piece) for plane, piece in zip(self.planes(), pieces, strict=True)
        )

    def _oriented_planes(self, recentre: bool) -> Iterator[Plane]:
        """Each is transposed if that makes the skipped lines columns."""
        offset = [-shift for axis, shift in enumerate(self._offset) if axis != self._depth_axis]
        references = None if self._reference is None else self._split(*self._reference)
        maps = None if self._sensitivities is None else self._unbind(self._sensitivities)
        stand_ins = StandIns(self.kspace, self.mask, self._split, self._depth_axis if self.volumetric else None)
        for frame, (kspace, mask) in enumerate(zip(self.kspace, self.mask, strict=True)):
            for depth, plane in enumerate(self._split(kspace, mask)):
                plane = _recentred(plane, offset) if recentre else plane
                lines, reference = calibration_lines(plane.mask), None
                if references is not None and calibration_lines(references[depth].mask) >= lines:
                    reference = references[depth]
                elif lines < MIN_CALIBRATION_LINES and len(self.kspace) > 1:
                    reference = stand_ins(frame, depth)
                    reference = reference if calibration_lines(reference.mask) > lines else None
                plane = replace(
                    plane,
                    reference=reference,
                    frame=frame,
                    depth=depth,
                    sensitivities=None if maps is None else maps[depth],
                    guide=None if self._guide is None else self._guide.select(self._depth_axis, depth),
                    noise=self._noise,
                    noise_deviation=self._noise_deviation,
                )
                yield plane.turned() if _gaps(plane.mask.any(1)) >= _gaps(plane.mask.any(0)) else plane

    def _split(self, kspace: Tensor, mask: Tensor) -> list[Plane]:
        """One frame, (z, coil, ky, kx) and (z, ky, kx), as planes."""
        if not self.volumetric:
            return [Plane(*pair) for pair in zip(kspace, mask, strict=True)]
        hybrid = torch.empty_like(kspace)
        for coil in range(kspace.shape[1]):
            hybrid[:, coil] = ifftc(kspace[:, coil], (self._depth_axis,))
        shared = mask.any(self._depth_axis)
        return [Plane(plane, shared) for plane in self._unbind(hybrid)]

    def _unbind(self, coil_volume: Tensor) -> tuple[Tensor, ...]:
        return coil_volume.transpose(0, 1).unbind(1 + self._depth_axis)

    def _constant_along(self, axis: int) -> bool:
        return torch.equal(self.mask.all(1 + axis), self.mask.any(1 + axis))

    def _choose_depth_axis(self) -> int:
        if not self.volumetric:
            return _Z
        sizes = self.mask.shape[1:]
        # The shortest fully sampled axis leaves the largest planes.
        for axis in sorted((_Z, _X, _Y), key=lambda axis: sizes[axis]):
            if self._constant_along(axis):
                return axis
        if not torch.equal(self.mask, self.mask.any(3, keepdim=True) & self.mask.any((1, 2), keepdim=True)):
            raise InputError("3D k-space must be fully sampled along one axis, usually the readout")
        self.warnings.append("The partial echo of this 3D scan is zero-filled along the readout.")
        return _X

    def _drop_readout_oversampling(self, width: int) -> None:
        def crop(kspace: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
            cropped = kspace.new_empty(*kspace.shape[:-1], width)
            for source, target in zip(kspace.flatten(0, -4), cropped.flatten(0, -4), strict=True):
                target.copy_(fftc(resize_centred(ifftc(source, (-1,)), (width,)), (-1,)))
            old = mask.shape[-1]
            mask = mask[..., ((torch.arange(width) - width // 2) * old // width + old // 2).clamp(0, old - 1)]
            return cropped.mul_(mask.unsqueeze(-3)), mask

        self.kspace, self.mask = crop(self.kspace, self.mask)
        self._offset = peak_offset(self.kspace, self.volumetric)
        if self._reference is not None:
            self._reference = crop(*self._reference)
        if self._sensitivities is not None:
            self._sensitivities = resize_centred(self._sensitivities, (width,))

    def _centred_reference(self, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Scanners often number a calibration scan's lines from 0, wherever they lie in k-space."""
        masks, *_ = clean_kspace(reference[None], None, whole_readouts=False)
        shifts = [-shift for shift in peak_offset(reference[None], self.volumetric)]
        return reference.roll(shifts, _SPACE), masks[0].roll(shifts, (0, 1, 2))


def _gaps(sampled: Tensor) -> int:
    """How many runs of skipped lines lie between sampled ones."""
    return max(int((sampled & ~sampled.roll(1)).sum()) - 1, 0)


def _recentred(plane: Plane, shifts: list[int]) -> Plane:
    """Moves the peak of k-space to the centre, if it can be calibrated there. Magnitudes do not change."""
    if not any(shifts) or calibration_lines(mask := plane.mask.roll(shifts, (0, 1))) < calibration_lines(plane.mask):
        return plane
    return Plane(plane.kspace.roll(shifts, (1, 2)), mask, shifts=tuple(shifts))
