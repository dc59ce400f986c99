"""Small PET scanners, and their lines of response followed one at a time."""

import itertools
from dataclasses import replace

import numpy as np
import yaml
from scipy import ndimage

from helpers import DATA
from hybrid_recon import load_scan
from hybrid_recon.bundle import ScanInferer
from hybrid_recon.core.scan import Scan
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet._walk import pet_walk
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet import Frames

STIRS_FILES = DATA.parent / "inputs" / "pet" / "real"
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
            shares = walk.tof_table[:-1].take(entries, 0, mode="clip").T
            sinogram[:, view, row, column] = (
                shares @ values * steps[axis] * np.linalg.norm(heading) / abs(heading[axis])
            )
        return sinogram.reshape(geometry.sinogram_shape)

    return project


def osem(source, iterations=3, subsets=8, **options):
    """The result of plain OSEM, without building a bundle."""
    inferer = ScanInferer(Frames(**options), lambda emission, _: emission.osem(None, iterations, subsets)[0])
    return inferer(source if isinstance(source, Scan) else load_scan(source), None)


def positions(grid):
    """x, y and z in LPS of each voxel (z, y, x)."""
    return np.tensordot(grid.affine[:3], [*np.indices(grid.shape[::-1])[::-1], np.ones(grid.shape[::-1])], 1)


def centre_of(result):
    """LPS, of the brightest spot."""
    weights = (result.image.numpy() - 0.1 * float(result.image.max())).clip(0)
    return [np.average(along, weights=weights) for along in positions(result.grid)]


def write_description(folder, data, **keys):
    (folder / "scan.yaml").write_text(yaml.safe_dump({"kind": "pet", "data": data, **keys}))
    return folder / "scan.yaml"


def header_text(keys):
    def spelt(value):
        return "{" + ",".join(map(str, value)) + "}" if isinstance(value, list) else value

    return "!INTERFILE :=\n" + "".join(f"{key} := {spelt(value)}\n" for key, value in keys.items() if value is not None)


def write_stir(path, segments, keys=None):
    """`segments` maps (least, greatest ring difference) to ([tof,] view, row, column). A key of None is left out."""
    parts = [part.reshape(-1, *part.shape[-3:]) for part in segments.values()]
    np.concatenate([part.reshape(len(part), -1) for part in parts], 1).astype("<f4").tofile(path.with_suffix(".s"))
    bins, views, _, columns = parts[0].shape
    sizes = {"tangential coordinate": columns, "axial coordinate": [part.shape[2] for part in parts], "view": views}
    sizes |= {"segment": len(parts)} | ({"timing positions": bins} if bins > 1 else {})
    content = {
        "name of data file": path.with_suffix(".s").name,
        "imagedata byte order": "LITTLEENDIAN",
        "number format": "float",
        "number of bytes per pixel": 4,
        "number of dimensions": len(sizes),
        **{f"matrix axis label [{axis}]": label for axis, label in enumerate(sizes, 1)},
        **{f"matrix size [{axis}]": size for axis, size in enumerate(sizes.values(), 1)},
        "minimum ring difference per segment": [low for low, _ in segments],
        "maximum ring difference per segment": [high for _, high in segments],
        "patient orientation": "head_in",
        "applied corrections": ["arc correction"],
        "distance between rings (cm)": 0.8,
        "inner ring diameter (cm)": 40,
        "default bin size (cm)": 0.6,
    }
    path.write_text(header_text(content | (keys or {})))
    return path


def chords(distance, radius=70):
    """Through a centred disc."""
    return 2 * np.sqrt(np.clip(np.square(radius) - np.square(distance), 0, None))


def crystal_ends(crystals, columns):
    """(2, view, column), as STIR numbers them."""
    view, column = np.arange(crystals // 2)[:, None], np.arange(columns) - columns // 2
    return np.array([view + column // 2, view - (column + 1) // 2 + crystals // 2]) % crystals


def ring_pairs(rings, low, high):
    """For each plane of a segment, its pairs of rings."""
    pairs = [(a, b) for a in range(rings) for b in range(rings) if low <= b - a <= high]
    return [[pair for pair in pairs if sum(pair) == total] for total in sorted({sum(pair) for pair in pairs})]


def blob_integrals(first, second, centre, sigma):
    """Of a Gaussian of height 1 between points (..., 3), and how far past each line's middle it lies."""
    heading = (second - first) / np.linalg.norm(second - first, axis=-1, keepdims=True)
    offset = np.asarray(centre) - (first + second) / 2
    along = (offset * heading).sum(-1)
    return np.sqrt(2 * np.pi) * sigma * np.exp(-((offset**2).sum(-1) - along**2) / (2 * sigma**2)), along
