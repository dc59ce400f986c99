"""Nikon (X-Tek) scans: a `.xtekct` header and numbered TIFFs. The directions are those of CIL's reader."""

import math
from pathlib import Path

import numpy as np

from hybrid_recon.ct.corrections.axis import AxisRequest
from hybrid_recon.ct.io.frames import Frames
from hybrid_recon.ct.io.headers import FolderReader, Header, account_of, frames_of, numbered_pictures
from hybrid_recon.ct.io.recording import Recording, ReferenceFrames
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import find_file, suffix_of

_MM = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4}
_LARGEST_TILT_DEG = 1.0  # of the axis toward the source; more is laminography
_PLAIN_RESPONSE = {"CoefX4": 0, "CoefX3": 0, "CoefX2": 0, "CoefX1": 1, "CoefX0": 0, "Scattering": 0}


class NikonReader(FolderReader):
    def is_header(self, path: Path) -> bool:
        return suffix_of(path) == ".xtekct" and path.is_file()

    def preference(self, header: Path) -> tuple[int, ...]:
        """Nikon's software saves the axis that it has found in a second header."""
        return not header.stem.lower().endswith("_recon"), len(header.name)

    def pictures(self, header: Path) -> dict[int, Path]:
        keys = Header(header, "xtekct")
        folders = find_file(header.parent / keys.text("InputFolderName").replace("\\", "/")), header.parent
        names = filter(
            None, (keys.text("InputName"), keys.text("Name"), header.stem, header.stem.removesuffix("_recon"))
        )
        prefixes = [name + keys.text("InputSeparator", "_") for name in names]
        return next(filter(None, (numbered_pictures(folder, prefix) for folder in folders for prefix in prefixes)), {})

    def recording(self, header: Path) -> Recording:
        keys, pictures = Header(header, "xtekct"), self.pictures(header)
        count, warnings = int(keys.positive("Projections")), []
        if not pictures:
            raise InputError(f"has no projections beside it, such as {keys.text('Name', header.stem)}_0001.tif")
        # The scanner counts from 1, and may add a last frame that repeats the first.
        first = min(*pictures, 1)
        if not (numbers := [number for number in pictures if number < first + count]):
            raise InputError(f"gives {count} projections, and its pictures are numbered from {min(pictures)}")
        beyond = [file.name for number, file in pictures.items() if number >= first + count]
        views = account_of(pictures, count, range(first, first + count))
        views = views.without("past the header's count", beyond, warns=len(beyond) > 1)
        if (mm := _MM.get(keys.text("Units", "mm").lower() or "mm")) is None:
            raise InputError(f"gives its lengths in '{keys.text('Units')[:20]}', which is not known")
        if abs(tilt := keys.number("ObjectTilt", 0)) > _LARGEST_TILT_DEG:
            raise InputError(f"has an ObjectTilt of {tilt:g}°; an axis that leans toward the source is not supported")
        if tilt:
            warnings.append(f"The header's ObjectTilt of {tilt:g}° is not modelled.")
        if any(keys.number(name, plain) != plain for name, plain in _PLAIN_RESPONSE.items()):
            warnings.append("The header's corrections for beam hardening and scatter were not applied.")
        rows, columns = (keys.number(f"DetectorPixels{axis}", 0) for axis in "YX")
        frames = frames_of([pictures[number] for number in numbers], rows, columns)
        source, detector = keys.positive("SrcToObject") * mm, keys.positive("SrcToDetector") * mm
        if detector < source:
            raise InputError("its SrcToDetector is less than its SrcToObject")
        top, bottom = (keys.number(f"CentreOfRotation{end}", 0) * mm for end in ("Top", "Bottom"))
        aside = keys.number("ObjectOffsetX", 0) * mm * detector / source or (top + bottom) / 2
        wide = keys.positive("DetectorPixelSizeX")
        geometry = {
            "beam": "cone",
            "source_to_center_mm": source,
            "source_to_detector_mm": detector,
            "column_mm": wide * mm,
            "row_mm": (tall := keys.positive("DetectorPixelSizeY", wide) * mm),
            "column_offset_mm": aside - keys.number("DetectorOffsetX", 0) * mm,
            "row_offset_mm": keys.number("DetectorOffsetY", 0) * mm,
        }
        roll = keys.number("ObjectRoll", 0) or math.degrees(math.atan2(bottom - top, frames.shape[2] * tall))
        step = keys.number("AngularStep", 360 / count)
        return Recording(
            frames,
            keys.number("InitialAngle", 0) - 180 + step * (np.array(numbers) - first),
            geometry,
            ReferenceFrames(Frames.of(keys.positive("WhiteLevel"))),
            values="counts",
            axis=AxisRequest("assumed" if aside else "sought", None, float(np.clip(roll, -45, 45)), may_reverse=True),
            flipped=(True, True),
            warnings=warnings,
            views=views,
            places=np.array(numbers) - first,
        )
