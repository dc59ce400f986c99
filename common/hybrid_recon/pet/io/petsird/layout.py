"""The crystals of a PETSIRD scanner as rings, and the sinogram that their events fill."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size
from hybrid_recon.operators import PetGeometry
from hybrid_recon.operators.pet.geometry import MM_PER_PS, span_segments
from hybrid_recon.pet.calibration.blocks import block_lines, even_rings
from hybrid_recon.pet.calibration.crystals import crystal_pairs

_MOST_CRYSTALS = 4096  # in a ring
_MOST_BINS = 2**28  # Ring pairs and then views are summed until the sinogram has no more.
_SPANS = 1, 3, 5, 7, 9, 11
_FIELD = 0.8  # how far from the axis the outermost lines pass, in radii
_SAME_MM = 0.05


@dataclass(frozen=True)
class Layout:
    """Crystals behind one another count as one, at their mean depth.

    Attributes:
        kind: the type of module that makes the rings.
        bins: (ring, crystal, layer × energy), the detection bins of each crystal; −1 where there is a gap.
        in_module, energies: how many detection bins a module has, and an element.
        tof_bins: of the file, of which `geometry` may sum several.
        centre_z: of the rings, in the file's coordinates.
    """

    kind: int
    bins: np.ndarray
    in_module: int
    energies: int
    tof_bins: int
    centre_z: float
    geometry: PetGeometry

    @property
    def ends(self) -> np.ndarray:
        """(2, view, column), before any views are summed."""
        return crystal_pairs(self.bins.shape[1] // 2, self.geometry.columns)


def read_layout(scanner: Any) -> Layout:
    kinds = scanner.scanner_geometry.replicated_modules
    if not kinds:
        raise InputError("describes no detector modules")
    kind = int(np.argmax([len(each.transforms) * len(each.object.detecting_elements.transforms) for each in kinds]))
    centres = _crystal_centres(kinds[kind])
    energies = max(scanner.event_energy_bin_edges[kind].number_of_bins(), 1)
    (ring, ring_z), turn = _levels(centres[:, 2]), np.arctan2(centres[:, 1], centres[:, 0] + 1e-9 * np.pi)
    places = centres[:, 0] + 1j * centres[:, 1]
    # Levels of the arc from the first crystal, which stays clear of the angle's jump.
    arcs = (turn - turn[0] + 1e-4) % (2 * np.pi) * abs(places).mean()
    crystal, _ = _levels(arcs)
    around = np.array([places[crystal == each].mean() for each in range(min(crystal.max(), _MOST_CRYSTALS) + 1)])
    layers, rest = divmod(len(centres), len(ring_z) * len(around))
    filled = np.bincount(ring * len(around) + crystal)
    if rest or (filled != layers).any() or len(around) < 16 or abs(around).min() < 0.7 * abs(around).max():
        raise InputError(f"has crystals that do not form like rings of 16 to {_MOST_CRYSTALS} about the z axis")
    slots, around = _even_crystals(around)
    numbers, ring_mm = even_rings(ring_z) if len(ring_z) > 1 else (np.zeros(1, int), float(abs(np.diff(around)).mean()))
    check_size((numbers[-1] + 1, len(around), layers * energies), 8)
    bins = np.full((numbers[-1] + 1, len(around), layers * energies), -1)
    elements = np.lexsort((crystal, ring)).reshape(len(ring_z), len(slots), layers, 1)
    bins[numbers[:, None], slots] = (elements * energies + np.arange(energies)).reshape(len(ring_z), len(slots), -1)
    tof_bins, tof = _tof(scanner.tof_bin_edges[kind][kind].edges, scanner.tof_resolution[kind][kind])
    in_module, centre_z = len(centres) // len(kinds[kind].transforms) * energies, float(ring_z[0] + ring_z[-1]) / 2
    return Layout(kind, bins, in_module, energies, tof_bins, centre_z, _sinogram(around, len(bins), ring_mm, tof))


def _crystal_centres(modules: Any) -> np.ndarray:
    """(module × element, 3). Elements behind one another all get the mean of their centres."""
    elements = modules.object.detecting_elements
    middle = np.append(np.mean([corner.c for corner in elements.object.shape.corners], 0), 1)
    local = np.array([each.matrix for each in elements.transforms], float) @ middle
    moves = np.array([each.matrix for each in modules.transforms], float)
    check_size((len(moves), len(local)), 256)
    if not (np.isfinite(local).all() and np.isfinite(moves).all()):
        raise InputError("places its crystals at NaN or infinity")
    outward = (moves[0] @ np.append(local.mean(0), 1)) * [1, 1, 0] @ moves[0, :, :3]
    depth = int(abs(outward).argmax())
    if abs(outward[depth]) > 0.95 * np.linalg.norm(outward):
        first, second = (_levels(along)[0] for along in np.delete(local, depth, 1).T)
        stack = np.unique(first * len(local) + second, return_inverse=True)[1]
        local[:, depth] = (np.bincount(stack, local[:, depth]) / np.bincount(stack))[stack]
    return np.einsum("mij,ej->mei", moves, np.column_stack([local, np.ones(len(local))])).reshape(-1, 3)


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's number among the distinct ones, and those in rising order."""
    order, numbers = np.argsort(values), np.empty(len(values), int)
    numbers[order] = np.append(0, np.cumsum(np.diff(values[order]) > _SAME_MM))
    return numbers, np.bincount(numbers, values) / np.bincount(numbers)


def _even_crystals(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each crystal's number in a ring of an even count whose wide gaps are filled, and the places of that ring."""
    turns = np.angle(np.roll(places, -1) / places) % (2 * np.pi)
    steps = np.rint(turns / np.median(turns)).clip(1).astype(int)
    steps[(turns / steps).argmax()] += steps.sum() % 2
    if steps.sum() > _MOST_CRYSTALS:
        raise InputError(f"has room for {steps.sum()} crystals in a ring, over the limit of {_MOST_CRYSTALS}")
    slots, every = np.append(0, steps.cumsum()), np.arange(steps.sum())
    radius = np.interp(every, slots, abs(np.append(places, places[0])))
    return slots[:-1], radius * np.exp(1j * np.interp(every, slots, np.angle(places[0]) + np.append(0, turns.cumsum())))


def _tof(edges_mm: np.ndarray, fwhm_mm: float) -> tuple[int, dict[str, Any]]:
    """The file's bins, and the fields of a `PetGeometry` that sums them up to about half of the resolution."""
    if (bins := len(edges_mm) - 1) < 2:
        return 1, {}
    width = float(edges_mm[-1] - edges_mm[0]) / bins
    if not (width > 0 and np.allclose(edges_mm, (np.arange(bins + 1) - bins / 2) * width, atol=0.02 * width)):
        raise InputError("has tofBinEdges that are uneven, or not centred on zero")
    summed = max(
        count for count in range(1, bins) if count == 1 or (bins % count == 0 and count * width < 0.6 * fwhm_mm)
    )
    return bins, {
        "tof_bins": bins // summed,
        "tof_bin_ps": summed * width / MM_PER_PS,
        "tof_fwhm_ps": float(fwhm_mm) / MM_PER_PS,
    }


def _sinogram(places: np.ndarray, rings: int, ring_mm: float, tof: dict[str, Any]) -> PetGeometry:
    half, columns = len(places) // 2, 2 * int(len(places) * math.asin(_FIELD) / math.pi) + 1
    fields = {"image_shape": (1, 1, 1), "voxel_mm": (1, 1, 1), "rings": rings, "ring_mm": ring_mm, **tof}
    for views in (count for count in range(half, half // 4 - 1, -1) if half % count == 0):
        geometry = PetGeometry(**fields, **block_lines(places, views, columns))
        for span in _SPANS:
            geometry = replace(geometry, segments=span_segments(span, rings - 1))
            if math.prod(geometry.sinogram_shape) <= _MOST_BINS:
                return geometry
    check_size(geometry.sinogram_shape, 16)
    return geometry
