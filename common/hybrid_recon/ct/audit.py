"""A CT scan beside an image that some other tool made of it."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hybrid_recon.core.given import completed, no_network, widened
from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.core.slices import Slice
from hybrid_recon.ct.low_dose.inferer import SlabwiseInferer
from hybrid_recon.ct.low_dose.problem import Slab
from hybrid_recon.ct.low_dose.slabs import CtSlabs
from hybrid_recon.ct.parts import Part
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.ct.sparse_view.problem import XrayViews
from hybrid_recon.engine.slicewise.inferer import SlicewiseInferer
from hybrid_recon.nn.patchwise import PatchwiseInferer

_SPARSE = 3.6  # Beyond this sparsity, neighbouring views say little about each other's noise.


def audit(scan: CtScan, image: Tensor) -> Reconstruction:
    """`image` is (energy, z, y, x), in the scan's units."""
    attenuation = image if scan.water_per_mm is None else (image / 1000 + 1) * scan.water_per_mm
    if scan.sparsity > _SPARSE:
        seen = (
            piece for part, energy, piece in _pieces(attenuation, scan.parts) if scan.rays_of(part, energy)[0].any()
        )
        return SlicewiseInferer(lambda problem, _: completed(problem, next(seen)))(scan, no_network())
    pieces = _pieces(attenuation, CtSlabs(scan).parts)

    def given(slab: Slab, *_: object) -> Tensor:
        return completed(Slice(XrayViews(slab.geometry), slab.sinogram, slab.measured), next(pieces)[2] / slab.scale)

    return SlabwiseInferer(given, PatchwiseInferer())(scan, no_network())


def _pieces(image: Tensor, parts: Sequence[Part]) -> Iterator[tuple[Part, int, Tensor]]:
    """Each energy of the image on each part's own grid, in the order in which an inferer solves them."""
    for part in parts:
        nx, ny, nz = part.geometry.image_shape
        slices = torch.arange(nz) + part.target.start - (part.kept.start or 0)
        beyond = (slices < 0) | (slices >= image.shape[1])
        for energy, volume in enumerate(image):
            piece = volume[slices.clamp(0, len(volume) - 1)].masked_fill_(beyond[:, None, None], torch.nan)
            yield part, energy, widened(piece, (ny, nx))
