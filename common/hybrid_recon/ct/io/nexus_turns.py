"""How a NeXus file says that its detector is mirrored."""

import h5py
import numpy as np

from hybrid_recon.ct.io.units import angles_deg
from hybrid_recon.errors import InputError
from hybrid_recon.formats.hdf5 import text_of

_LEAST_DEG = 0.01
# By the axis of a half turn, whether it reverses the rows and the columns. The ESRF's z is up; NeXus's is the beam.
_REVERSED = {
    "mcstas": [(True, False), (False, True), (True, True)],
    "esrf": [(True, True), (True, False), (False, True)],
}


def flips_of(entry: h5py.Group, detector: h5py.Group, warnings: list[str]) -> tuple[bool, bool]:
    """Whether the rows and the columns are reversed. A file may say it both ways, which is not twice."""
    flags = np.array([_is_set(detector, "y_flipped"), _is_set(detector, "x_flipped")])
    turned, group = np.zeros(2, bool), detector.get("transformations")
    for name in group if isinstance(group, h5py.Group) else ():
        turn = group.get(name)
        kind = turn.attrs.get("transformation_type", "") if isinstance(turn, h5py.Dataset) and turn.size else ""
        if text_of(kind) != "rotation":
            continue
        degrees, vector = angles_deg(turn, []), np.abs(np.ravel(turn.attrs.get("vector", ())).astype(float))
        halves = round(float(np.nan_to_num(degrees[0], posinf=0, neginf=0)) / 180)
        rest = float(np.abs(degrees - 180 * halves).max())
        about_an_axis = len(vector) == 3 and np.count_nonzero(vector > 1e-3) == 1
        if rest > _LEAST_DEG or (halves % 2 and not about_an_axis):
            warnings.append(f"The detector is turned by {degrees[0]:.5g}° in {name[:40]}; only flips are modelled.")
        if halves % 2 and about_an_axis and rest < 45:
            turned ^= _REVERSED[_coordinates(entry)][int(vector.argmax())]
    rows, columns = flags | turned
    return bool(rows), bool(columns)


def _coordinates(entry: h5py.Group) -> str:
    """The ESRF's writer gives each entry a version, and before version 2 it used axes of its own, as tomoscan tells."""
    stated, version = (text_of(entry.attrs.get(name, "")) for name in ("NeXus_Coordinate_System", "version"))
    if stated and stated not in _REVERSED:
        raise InputError(f"has the coordinate system '{stated[:20]}', in which its detector's flips are not known")
    return stated or ("esrf" if version.split(".")[0] == "1" else "mcstas")


def _is_set(group: h5py.Group, name: str) -> bool:
    return isinstance(flag := group.get(name), h5py.Dataset) and flag.size == 1 and text_of(flag[()]) in ("true", "1")
