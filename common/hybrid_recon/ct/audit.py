"""A CT scan beside an image that some other tool made of it."""

import torch
from torch import Tensor

from hybrid_recon.core.given import completed, widened
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.low_dose.splitter import Slabs
from hybrid_recon.ct.parts import Part
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.ct.sparse_view.splitter import CtSlices
from hybrid_recon.engine.loop import ScanInferer

_SPARSE = 3.6  # Beyond this sparsity, neighbouring views say little about each other's noise.


def audit(scan: CtScan, image: Tensor) -> Reconstruction:
    """`image` is (energy, z, y, x), in the scan's units."""
    attenuation = image if scan.water_per_mm is None else (image / 1000 + 1) * scan.water_per_mm
    if scan.sparsity > _SPARSE:
        slices = CtSlices()
        seen = (
            _piece(attenuation[part.energy], part.cut) for part in slices.split(scan).items if slices.has_data(part)
        )
        return ScanInferer(slices, lambda problem, _: completed(problem, next(seen)))(scan, None)
    pieces = (_piece(volume, cut) for cut in CtSlabs(scan).parts for volume in attenuation)

    def given(slab: Slab, _: object) -> Tensor:
        return completed(Slice(XrayViews(slab.geometry), slab.sinogram, slab.measured), next(pieces) / slab.scale)

    return ScanInferer(Slabs(), given)(scan, None)


def _piece(volume: Tensor, part: Part) -> Tensor:
    """On the part's own grid."""
    nx, ny, nz = part.geometry.image_shape
    slices = torch.arange(nz) + part.target.start - (part.kept.start or 0)
    beyond = (slices < 0) | (slices >= len(volume))
    return widened(volume[slices.clamp(0, len(volume) - 1)].masked_fill_(beyond[:, None, None], torch.nan), (ny, nx))
