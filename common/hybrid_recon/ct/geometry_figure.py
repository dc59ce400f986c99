"""One slice under other geometries, for a user to pick the right one by eye."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.figures import Figure, Picture
from hybrid_recon.ct.grid import as_plane, with_grid
from hybrid_recon.operators import XrayGeometry, fbp

_SIDE, _MOST_VIEWS = 256, 480
_SHIFTS = (-4, -1.5, 0, 1.5, 4)  # in columns, up to 1000 of them


def geometry_figure(line_integrals: Tensor, geometry: XrayGeometry, offset_mm: float) -> Figure:
    """Of (view, row, column). `offset_mm` is the real detector's, where `geometry` may have columns added."""
    views, row = np.arange(len(geometry.angles_deg)), line_integrals.shape[1] // 2
    if geometry.beam == "cone":
        row = int(np.abs(geometry.row_positions).argmin())
    if geometry.is_helical:
        views = views[np.abs(geometry.angles_deg - np.median(geometry.angles_deg)) <= 180]
    views = views[:: -(-len(views) // _MOST_VIEWS)]
    sinogram, plane = line_integrals[torch.from_numpy(views), row, None], as_plane(geometry.subset(views))
    whole, detail = with_grid(plane, 1, (min(plane.columns, _SIDE),) * 2, None), with_grid(plane, 1, None, None)
    detail = replace(detail, image_shape=(side := min(detail.image_shape[0], _SIDE), side, 1))
    images = {}
    for shift in np.multiply(_SHIFTS, plane.column_mm * max(plane.columns / 1000, 1)):
        trial = replace(detail, column_offset_mm=plane.column_offset_mm + shift)
        images[f"column_offset_mm: {offset_mm + shift:.5g}" + ("" if shift else ", as used")] = fbp(
            sinogram, trial, "hann"
        )
    cutoff = min(plane.column_mm / plane.magnification / whole.voxel_mm[0], 1)
    for name, sign in (("The whole slice, with the angles as used", 1), ("With the angles negated", -1)):
        images[name] = fbp(sinogram, replace(whole, angles_deg=sign * whole.angles_deg), "hann", max(cutoff, 0.01))
    black, white = np.quantile(images["The whole slice, with the angles as used"].numpy(), [0.02, 0.998])
    note = (
        "Plain FBP of the middle slice. Doubled edges or arcs mean a wrong axis: set geometry.column_offset_mm to the "
        "sharpest one's value. If the slice is sharper with the angles negated, switch geometry.reverse_angles. For a "
        "parallel beam that only mirrors it, so go by what you know of the object."
    )
    window = float(black), float(white)
    return Figure("Is the geometry right?", note, [Picture(name, x[0].numpy(), window) for name, x in images.items()])
