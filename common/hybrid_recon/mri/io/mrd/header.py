"""The XML header that ISMRMRD and fastMRI files share. Triples are (x, y, z): readout, phase, partition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.markup import parse_xml


@dataclass(frozen=True)
class Encoding:
    """One `encoding` element.

    Attributes:
        matrix, fov_mm: the encoded space.
        image_matrix, image_fov_mm: the space to reconstruct.
        centres: the numbers of the central line and partition, where the header gives them.
        lines: how many lines or spokes the header's limits count.
        shared_calibration: whether calibration lines have the image's own contrast.
    """

    matrix: np.ndarray
    fov_mm: np.ndarray
    image_matrix: np.ndarray
    image_fov_mm: np.ndarray
    centres: tuple[int | None, int | None]
    lines: int | None
    trajectory: str
    shared_calibration: bool

    def require_cartesian(self) -> None:
        if self.trajectory != "cartesian":
            raise InputError(
                f"has a trajectory of type '{self.trajectory}'; only Cartesian and radial MRI are supported"
            )

    def with_plane(self, side: int, fov_mm: float) -> Encoding:
        """With a square plane that is encoded just as it is reconstructed."""
        planes = {"matrix": side, "image_matrix": side, "fov_mm": fov_mm, "image_fov_mm": fov_mm}
        changes: dict[str, Any] = {
            name: np.array([size, size, getattr(self, name)[2]]) for name, size in planes.items()
        }
        return replace(self, **changes)

    def padded_matrix(self) -> np.ndarray:
        """The size of k-space that gives the header's voxels: larger than `matrix` if the scanner interpolates."""
        wanted = np.rint(self.fov_mm * self.image_matrix / self.image_fov_mm)
        if ((wanted > 8 * self.matrix) & (self.matrix > 1)).any():
            raise InputError("its header asks for voxels over 8 times finer than those it encodes")
        return np.where((wanted > 1.02 * self.matrix) & (self.matrix > 1), wanted, self.matrix).astype(int)

    def image_shape(self, matrix: np.ndarray) -> np.ndarray:
        """How many voxels, of k-space of size `matrix`, lie in the header's field of view."""
        inside = matrix * self.image_fov_mm / self.fov_mm
        # Scanners round their fields of view, so a near miss means the header's own matrix.
        shape = np.where(np.abs(inside / self.image_matrix - 1) <= 0.02, self.image_matrix, np.rint(inside))
        return np.clip(shape, 1, matrix).astype(int)


def parse_encodings(xml: bytes | str) -> list[Encoding]:
    encodings = [_encoding(element) for element in parse_xml(xml, "XML header").findall("{*}encoding")]
    if not encodings:
        raise InputError("its XML header has no encoding")
    return encodings


def _text(element: ElementTree.Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + step for step in path.split("/"))) or "").strip().lower()


def _encoding(element: ElementTree.Element) -> Encoding:
    def triple(path: str) -> np.ndarray:
        values = np.array([float(_text(element, f"{path}/{axis}") or 0) for axis in "xyz"])
        if not ((values >= 0) & (values < 2**31)).all():
            raise InputError(f"its header declares an impossible {path}: {values.tolist()}")
        return values

    def centre(step: int) -> int | None:
        limits = f"encodingLimits/kspace_encoding_step_{step}"
        value, last = _text(element, f"{limits}/center"), _text(element, f"{limits}/maximum")
        return int(value) if value and (int(value) or int(last or 0)) else None

    matrix = triple("encodedSpace/matrixSize")
    if not matrix[:2].all():
        raise InputError("its header declares an empty or impossible size for the encoded matrix")
    # Writers leave zeros for what they do not know.
    matrix = np.maximum(matrix, 1)
    image_matrix = np.where((given := triple("reconSpace/matrixSize")) > 0, given, matrix)
    fov = np.where((given := triple("encodedSpace/fieldOfView_mm")) > 0, given, matrix)
    image_fov = np.where((given := triple("reconSpace/fieldOfView_mm")) > 0, given, fov * image_matrix / matrix)
    return Encoding(
        matrix.astype(int),
        fov,
        image_matrix.astype(int),
        image_fov,
        (centre(1), centre(2)),
        int(last) + 1 if (last := _text(element, "encodingLimits/kspace_encoding_step_1/maximum")) else None,
        _text(element, "trajectory") or "cartesian",
        _text(element, "parallelImaging/calibrationMode") in ("embedded", "interleaved"),
    )
