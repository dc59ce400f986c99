"""A radial MRI scan, slice by slice."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrid_recon.core.residual import Place
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.core.splitter import Images, Outcome, Parts
from hybrid_recon.engine.slicewise.splitter import Slicewise, reconstruction_of
from hybrid_recon.mri.calibration.phase import combined_phase, referred_to
from hybrid_recon.mri.calibration.radial import CalibratedSpokes, calibrate_spokes, shading
from hybrid_recon.mri.radial.problem import Spokes
from hybrid_recon.mri.radial.scan import RadialScan
from hybrid_recon.operators.fourier import resize_centred


@dataclass
class SpokesPart:
    """One slice. It is calibrated by the thread that first asks for its problem."""

    scan: RadialScan
    kspace: Tensor
    spokes: Spokes
    place: Place
    _calibrated: CalibratedSpokes | None = None

    def calibrated(self) -> CalibratedSpokes:
        if self._calibrated is None:
            self._calibrated = calibrate_spokes(self.kspace, self.spokes.covering(self.kspace), self.scan.noise)
        return self._calibrated

    def on_grid(self, images: Tensor) -> Tensor:
        return resize_centred(images, self.scan.grid.shape[1::-1])

    def gain(self) -> Tensor:
        """(y, x) on the grid: from the problem's magnitude to the root-sum-of-squares of the scanner's coils."""
        return self.on_grid(shading(self.calibrated()) * (self.scan.side / self.calibrated().problem.views.side))


@dataclass(frozen=True)
class _Solved(Outcome):
    """If the phase is wanted, the image is complex, under the scanner's coil `maps` (coil, y, x)."""

    maps: Tensor | None


class RadialSlices(Slicewise[RadialScan, SpokesPart]):
    """Each problem is a `Slice` of spokes. Any phase is the reference coil's, by the maps of a slice's first frame."""

    kind = "mri_radial"

    def split(self, scan: RadialScan) -> Parts[SpokesPart]:
        frames, depth = scan.kspace.shape[:2]
        places = (Place.of(z, z, frame if frames > 1 else None) for frame in range(frames) for z in range(depth))
        parts = (SpokesPart(scan, *each, at) for each, at in zip(scan.slices(), places, strict=True) if each[0].any())
        return Parts(parts, int(scan.sampled.any((2, 3)).sum()), scan.side**2)

    def pose(self, part: SpokesPart) -> Slice:
        return part.calibrated().problem

    def assess(self, part: SpokesPart, problem: Slice, x: Tensor, draws: torch.Generator) -> _Solved:
        outcome, gain = super().assess(part, problem, x, draws), part.gain()
        image, plain, residual, *pulls = (part.on_grid(each[0]) for each in outcome.images)
        pulls = [(each / gain).nan_to_num_(0, 0, 0) for each in pulls]
        maps = part.on_grid(part.calibrated().scanner_maps) if self._complex else None
        return _Solved(Images(image * gain, plain.abs() * gain, residual.abs() * gain, *pulls), outcome.fits, maps)

    def join(self, scan: RadialScan, solved: Iterator[tuple[SpokesPart, _Solved]]) -> Reconstruction:
        volumes = Images(*torch.zeros(len(Images._fields), len(scan.kspace), *scan.grid.shape[::-1]))
        phase, first_maps = torch.zeros_like(volumes.image) if self._complex else None, dict[int, Tensor]()
        for part, outcome in solved:
            image, at = outcome.images.image, (part.place.frame or 0, z := part.place.slices[0])
            for own, volume in zip(outcome.images._replace(image=image.abs()), volumes, strict=True):
                volume[at] = own
            if phase is not None and outcome.maps is not None:
                common = first_maps.setdefault(z, referred_to(scan.reference_coil, outcome.maps))
                phase[at] = (image * torch.exp(1j * combined_phase(common, outcome.maps))).angle()
        (result := reconstruction_of(scan, volumes)).phase = None if phase is None else phase.squeeze(0)
        return result
