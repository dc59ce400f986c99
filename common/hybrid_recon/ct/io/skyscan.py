"""Bruker SkyScan scans: a `.log` header and numbered pictures, which the scanner has divided by its flat."""

from pathlib import Path

import numpy as np

from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.headers import FolderReader, Header, account_of, frames_of, numbered_pictures
from hybrid_recon.ct.io.recording import Recording, ReferenceFrames
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import find_file, suffix_of

_PARALLEL_MM = 1e5  # Optical scanners and converters put the source this far away.


class SkyScanReader(FolderReader):
    def is_header(self, path: Path) -> bool:
        if suffix_of(path) != ".log" or not path.is_file():
            return False
        with path.open("rb") as file:
            start = b"".join(file.read(8192).replace(b"\0", b"").lower().split())
        return b"[acquisition]" in start and b"scanner=" in start

    def preference(self, header: Path) -> tuple[int, ...]:
        """The log of an oversize scan repeats that of its first part, and a reconstruction's that of its scan."""
        return header.stem.lower().endswith("_rec"), "~" not in header.stem, len(header.name)

    def pictures(self, header: Path) -> dict[int, Path]:
        prefixes = filter(None, (Header(header, "acquisition").text("Filename Prefix"), header.stem))
        found = (numbered_pictures(header.parent, prefix) for prefix in prefixes if not prefix.lower().endswith("_rec"))
        return next(filter(None, found), {})

    def recording(self, header: Path) -> Recording:
        keys, pictures, warnings, assumed = Header(header, "acquisition"), self.pictures(header), [], {}
        prefix = keys.text("Filename Prefix", header.stem)
        if not pictures:
            raise InputError(
                f"has no projections beside it, such as {prefix}0000.tif; it may be a reconstruction's log"
            )
        if (path := keys.text("Scanning Trajectory", "round").lower()) != "round":
            raise InputError(f"its Scanning Trajectory is {path[:20]}; only round scans are supported")
        numbers = np.array(list(pictures)) - (first := min(*pictures, 1))
        # Some scanners count a preview among their files.
        count = int(max(keys.number("Number of Files", 0) - 1, numbers[-1] + 1))
        views = account_of(pictures, count if keys.text("Number of Files") else None, range(first, first + count))
        if keys.text("Flat Field Correction", "on").lower() != "on":
            assumed["photons"] = (
                "The scanner's flat-field correction was off; give flats as `photons` in a description."
            )
        if (parts := keys.number("Number of connected scans", 1)) > 1:
            warnings.append(f"This is one of the {parts:.0f} parts of an oversize scan, which are not joined.")
        if find_file(header.with_name(f"{header.stem}_TS.csv")).exists() and not keys.text("TS modified at"):
            warnings.append(f"The thermal shifts in {header.stem}_TS.csv were not applied.")
        frames = frames_of(
            list(pictures.values()), keys.number("Number of Rows", 0), keys.number("Number of Columns", 0)
        )
        # The pixel at the axis holds the camera's binning and optics, which its own pixel size does not.
        pixel = keys.positive("Image Pixel Size (um)", keys.number("Scaled Image Pixel Size (um)", 0) or None) / 1000
        source, geometry = (
            keys.positive("Object to Source (mm)"),
            {"beam": "parallel", "column_mm": pixel, "row_mm": pixel},
        )
        if source < _PARALLEL_MM:
            detector = max(keys.number("Camera to Source (mm)", source), source)
            pitch, rows = pixel * detector / source, frames.shape[2]
            geometry = {
                "beam": "cone",
                "source_to_center_mm": source,
                "source_to_detector_mm": detector,
                "column_mm": pitch,
                "row_mm": pitch,
                "row_offset_mm": (keys.number("Optical Axis (line)", rows / 2) - rows / 2) * pitch,
            }
        sign = -1 if keys.text("Rotation Direction").lower() == "cw" else 1
        white = keys.number("Reference Intensity", 0) if frames.stored.dtype.itemsize > 1 else 0
        return Recording(
            frames,
            sign * keys.number("Rotation Step (deg)") * numbers,
            geometry,
            ReferenceFrames(Frames.of(white)) if white > 0 else "auto",
            values="counts",
            axis=AxisRequest("sought", None, may_reverse=True),
            flipped=(True, False),
            warnings=warnings,
            assumed=assumed,
            views=views,
            places=numbers,
        )
