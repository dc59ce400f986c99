"""A reconstruction as MRD's image messages."""

import struct
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.mri.io.mrd import stream
from hybrid_recon.mri.io.mrd.layout import DIRECTIONS

_STAMPS = [("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<u4", 3)]
_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", 3),
        ("field_of_view", "<f4", 3),
        ("channels", "<u2"),
        *((name, "<f4", 3) for name in ("position", *DIRECTIONS, "patient_table_position")),
        *((name, "<u2") for name in ("average", "slice", "contrast", "phase", "repetition", "set")),
        *_STAMPS,
        *((name, "<u2") for name in ("image_type", "image_index", "image_series_index")),
        ("user_int", "<i4", 8),
        ("user_float", "<f4", 8),
        ("attribute_string_len", "<u4"),
    ]
)
_COPIED = ("measurement_uid", "patient_table_position", *(stamp[0] for stamp in _STAMPS))
_INT16, _FLOAT32, _MAGNITUDE = 2, 5, 1
_FIRST_PEAK = 1024  # Later slices may be 32 times as bright.


class ImageWriter:
    """Numbers the images of one scan. As `integers` they all have one scale, which the first that is not blank sets."""

    def __init__(self, integers: bool) -> None:
        self._integers, self._count, self._unit = integers, 0, 0.0

    def messages(self, result: Reconstruction, readouts: np.ndarray, method: str) -> Iterator[bytes]:
        """One for each slice of each frame. `readouts` are the heads of those that were imaged."""
        grid, (nx, ny, nz) = result.grid, result.grid.shape
        self._unit = self._unit or float(result.image.max()) / _FIRST_PEAK
        echoes = result.acquisition.get("EchoNumbers")
        labels = {name: readouts["idx"][name] for name in ("repetition", "phase", "set", "contrast")}
        frames = np.unique(np.column_stack(list(labels.values())), axis=0)
        volumes = result.image.reshape(-1, nz, ny, nx).numpy()
        for frame, z in np.ndindex(len(volumes), nz):
            head, steps = np.zeros((), _HEAD), (grid.slice_affines[z] if grid.slice_affines else grid.affine)[:3, :3]
            sizes = np.linalg.norm(steps, axis=0)
            fields = {name: readouts[0][name] for name in _COPIED} | dict(
                zip(DIRECTIONS, (steps / sizes).T, strict=True)
            )
            if len(frames) == len(volumes):
                fields |= dict(zip(labels, frames[frame], strict=True))
            else:
                fields |= {"repetition": frame, "contrast": echoes[frame] - 1 if echoes else 0}
            self._count += 1
            fields |= {
                "version": 1,
                "data_type": _INT16 if self._integers else _FLOAT32,
                "matrix_size": (nx, ny, 1),
                "field_of_view": (nx * sizes[0], ny * sizes[1], result.acquisition.get("SliceThickness", sizes[2])),
                "channels": 1,
                "position": grid.position_of((nx // 2, ny // 2, z)),
                "slice": z if nz > 1 else readouts[0]["idx"]["slice"],
                "image_type": _MAGNITUDE,
                "image_index": self._count % 2**16,
                "image_series_index": 1,
                "attribute_string_len": len(attributes := self._attributes(result, frame, z, steps / sizes, method)),
            }
            for name, value in fields.items():
                head[name] = value
            start = struct.pack("<H", stream.IMAGE) + head.tobytes() + struct.pack("<Q", len(attributes))
            yield start + attributes + self._pixels(volumes[frame, z]).tobytes()

    def _pixels(self, image: np.ndarray) -> np.ndarray:
        return (image / (self._unit or 1)).round().clip(0, 2**15 - 1).astype("<i2") if self._integers else image

    def _attributes(self, result: Reconstruction, frame: int, z: int, directions: np.ndarray, method: str) -> bytes:
        """A part's own verdict counts, unless the scan fails for a reason that is of no part."""
        fidelity = result.fidelity
        own = [
            part["verdict"]
            for part in fidelity["parts"]
            if part["slices"][0] <= z <= part["slices"][1] and part["frame"] in (None, frame)
        ]
        of_parts = fidelity["findings"].keys() <= {"residual"} and any(
            p["verdict"] == "fail" for p in fidelity["parts"]
        )
        verdict = own[0] if of_parts and own and "fail" not in own else fidelity["verdict"]
        entries = {
            "DataRole": ["Image"],
            "ImageProcessingHistory": ["HYBRID-RECON", method.upper()],
            "ImageComments": [f"Not for diagnosis. Fidelity check: {verdict}"],
            "ImageRowDir": directions[:, 0].round(6).tolist(),
            "ImageColumnDir": directions[:, 1].round(6).tolist(),
            "Keep_image_geometry": [1],
            "FidelityVerdict": [verdict],
            "FidelityFindings": list(fidelity["findings"].values()) * (verdict == "fail"),
            "PixelUnit": [self._unit] * self._integers,
        }
        root = ElementTree.Element("ismrmrdMeta")
        for name, values in entries.items():
            if values:
                ElementTree.SubElement(entry := ElementTree.SubElement(root, "meta"), "name").text = name
                for value in values:
                    ElementTree.SubElement(entry, "value").text = str(value)
        return ElementTree.tostring(root, "us-ascii") + b"\0"
