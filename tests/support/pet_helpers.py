"""Small PET scanners, and their lines of response followed one at a time."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet._walk import pet_walk
from hybrid_recon.operators.pet.geometry import span_segments

PLANES = PetGeometry(
    beam="parallel",
    angles_deg=[0, 31, 90, 128, 250],
    image_shape=(9, 8, 3),
    voxel_mm=(5, 6, 4),
    columns=10,
    column_mm=5.1,
    column_offset_mm=0.7,
)
TOF = {"tof_bins": 4, "tof_bin_ps": 90, "tof_fwhm_ps": 130}
CYLINDER = replace(
    PLANES, beam="cylinder", image_shape=(9, 8, 7), radius_mm=34, rings=4, ring_mm=8, arc_corrected=False
)
SMALL_PET = {
    "planes": PLANES,
    "planes, TOF": replace(PLANES, **TOF),
    "span 1": replace(CYLINDER, segments=span_segments(1, 2)),
    "span 3, TOF": replace(CYLINDER, segments=span_segments(3, 3), **TOF),
}


STIR = """!INTERFILE :=
name of data file := scan.s
patient orientation := head_in
patient rotation := supine
!type of data := PET
imagedata byte order := LITTLEENDIAN
applied corrections := {None}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 5
matrix axis label [5] := timing positions
!matrix size [5] := 3
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := view
!matrix size [3] := 32
matrix axis label [2] := axial coordinate
!matrix size [2] := { 7,11,7}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 24
TOF mashing factor := 10
minimum ring difference per segment := { -4,-1,2}
maximum ring difference per segment := { -2,1,4}
Number of rings := 6
Number of detectors per ring := 64
Inner ring diameter (cm) := 19
Average depth of interaction (cm) := 0.5
Distance between rings (cm) := 1.2
Size of unmashed TOF time bins (ps) := 20
TOF timing resolution (ps) := 300
!END OF INTERFILE :=
"""
LIST_MODE = """!INTERFILE:=
name of data file := scan.l
data format:=CoincidenceList
%patient orientation:=FFS
number of rings:=6
distance between rings (cm):=1.2
gantry crystal radius (cm):=9.3
%maximum ring difference:=4
%number of projections:=24
%number of views:=32
%number of segments:=3
"""


def rows_of(geometry):
    """Each row's z at the middle of its lines, its ring difference, and whether it is a whole ring wide."""
    if geometry.beam == "parallel":
        slices = geometry.image_shape[2]
        return [((z - (slices - 1) / 2) * geometry.voxel_mm[2], 0, False) for z in range(slices)]
    rows = []
    for low, high in geometry.segments:
        pairs = itertools.product(range(geometry.rings), repeat=2)
        sums = sorted({a + b for a, b in pairs if low <= b - a <= high})
        rows += [((total - geometry.rings + 1) / 2 * geometry.ring_mm, (low + high) / 2, low == high) for total in sums]
    return rows


def lines_of_response(geometry):
    """Joseph's method, for slices half a ring apart."""
    sizes, steps, walk = np.array(geometry.image_shape), np.array(geometry.voxel_mm), pet_walk(geometry)

    def project(x):
        sinogram = np.zeros((geometry.tof_bins, *geometry.sinogram_shape[-3:]), x.dtype)
        bordered = np.pad(x, ((0, 0), (1, 1), (1, 1)))
        for view, row, column in np.ndindex(sinogram.shape[1:]):
            angle, distance = np.radians(geometry.angles_deg[view]), geometry.axis_distances[column]
            z, difference, wide = rows_of(geometry)[row]
            half = np.sqrt(geometry.radius_mm**2 - distance**2) if geometry.beam == "cylinder" else np.inf
            point = np.array([distance * np.cos(angle), distance * np.sin(angle), z])
            heading = np.array([-np.sin(angle), np.cos(angle), difference * geometry.ring_mm / (2 * half)])
            axis = int(abs(heading[1]) / steps[1] >= abs(heading[0]) / steps[0])
            t = ((np.arange(sizes[axis]) - (sizes[axis] - 1) / 2) * steps[axis] - point[axis]) / heading[axis]
            t = t[abs(t) <= half]
            at = ((point + t[:, None] * heading) / steps + (sizes - 1) / 2 + [1, 1, 0]).T[::-1]
            values = sum(
                share * ndimage.map_coordinates(bordered, at + np.array([[shift], [0], [0]]), order=1, mode="nearest")
                for shift, share in (((-1, 0.25), (0, 0.5), (1, 0.25)) if wide else ((0, 1),))
            )
            entries = (t * np.linalg.norm(heading) * walk.tof_scale + walk.tof_middle).astype(int)
            shares = walk.tof_table.take(entries, 1, mode="clip")
            sinogram[:, view, row, column] = (
                shares @ values * steps[axis] * np.linalg.norm(heading) / abs(heading[axis])
            )
        return sinogram.reshape(geometry.sinogram_shape)

    return project
