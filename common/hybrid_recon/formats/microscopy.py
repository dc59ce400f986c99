"""Volumes for Fiji and napari: OME-TIFF and OME-Zarr 0.4. Both take (channel, z, y, x), a few slices at a time."""

import json
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import tifffile

_CHUNK = (1, 16, 256, 256)


def write_tiff(file: BinaryIO, volumes: np.ndarray, voxel_mm: Sequence[float]) -> None:
    sizes = {f"PhysicalSize{axis}": 1000 * size for axis, size in zip("XYZ", voxel_mm, strict=True)}  # in µm
    pages = (np.ascontiguousarray(page, np.float32) for volume in volumes for page in volume)
    with tifffile.TiffWriter(file, bigtiff=volumes.size > 2**29, ome=True) as tiff:
        tiff.write(
            pages,
            shape=volumes.shape,
            dtype=np.float32,
            photometric="minisblack",
            resolution=(10 / voxel_mm[0], 10 / voxel_mm[1]),
            resolutionunit="CENTIMETER",
            metadata={"axes": "CZYX", **sizes},
        )


def zarr_files(
    volumes: np.ndarray, voxel_mm: Sequence[float], origin_mm: Sequence[float]
) -> Iterator[tuple[str, bytes]]:
    """Each file's name within the store, and its content."""
    chunk = [min(pair) for pair in zip(_CHUNK, volumes.shape, strict=True)]
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"),
    ]
    placing = [
        {"type": "scale", "scale": [1.0, *voxel_mm[::-1]]},
        {"type": "translation", "translation": [0.0, *origin_mm[::-1]]},
    ]
    scales = {
        "version": "0.4",
        "name": "image",
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": placing}],
    }
    array = {"zarr_format": 2, "shape": volumes.shape, "chunks": chunk, "dtype": "<f4", "fill_value": 0, "order": "C"}
    array |= {"compressor": {"id": "zlib", "level": 1}, "filters": None, "dimension_separator": "/"}
    for name, content in {
        ".zgroup": {"zarr_format": 2},
        ".zattrs": {"multiscales": [scales]},
        "0/.zarray": array,
    }.items():
        yield name, json.dumps(content, indent=2).encode()
    for index in np.ndindex(*(-(-size // step) for size, step in zip(volumes.shape, chunk, strict=True))):
        part = volumes[tuple(slice(at * step, (at + 1) * step) for at, step in zip(index, chunk, strict=True))]
        whole = np.pad(part.astype("<f4"), [(0, step - size) for step, size in zip(chunk, part.shape, strict=True)])
        yield "/".join(map(str, (0, *index))), zlib.compress(whole.tobytes(), 1)
