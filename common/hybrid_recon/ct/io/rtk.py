"""RTK's geometry XML with its stack of projections. RTK's (x, y, z) is our (x, z, −y)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from hybrid_recon.core.accounts import Account
from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.io.assembly import assemble_ct, scanner_geometry
from hybrid_recon.ct.io.frames import Window
from hybrid_recon.ct.io.poses import Poses, posed_scan
from hybrid_recon.ct.io.recording import about_its_rows
from hybrid_recon.ct.io.values import LineIntegrals, line_integrals
from hybrid_recon.ct.scan import CtScan
from hybrid_recon.errors import InputError
from hybrid_recon.formats.description import ImageSection
from hybrid_recon.formats.files import reading, stem_of, suffix_of, visible_in
from hybrid_recon.formats.images import IMAGE_SUFFIXES, read_affine, read_image
from hybrid_recon.formats.markup import parse_xml
from hybrid_recon.formats.numbers import read_number
from hybrid_recon.formats.readers import Reader, ReadOptions

_ROOT = "RTKThreeDCircularGeometry"
_MAX_BYTES = 64 * 2**20
_TAGS = {
    "gantryangle": "gantry",
    "angle": "gantry",
    "outofplaneangle": "out_of_plane",
    "inplaneangle": "in_plane",
    "sourcetoisocenterdistance": "sid",
    "sourcetodetectordistance": "sdd",
    "sourceoffsetx": "source_x",
    "sourceoffsety": "source_y",
    "projectionoffsetx": "offset_x",
    "projectionoffsety": "offset_y",
    "radiuscylindricaldetector": "radius",
}


class RtkReader(Reader):
    """Either file of the pair will do."""

    def recognises(self, path: Path) -> bool:
        return is_rtk_geometry(path) or (suffix_of(path) in IMAGE_SUFFIXES and geometry_beside(path) is not None)

    def read(self, path: Path, options: ReadOptions) -> CtScan:
        return read_rtk(path if self.stands_alone(path) else self.companions(path)[0])

    def stands_alone(self, path: Path) -> bool:
        return is_rtk_geometry(path)

    def companions(self, path: Path) -> list[Path]:
        other = projections_beside(path) if is_rtk_geometry(path) else geometry_beside(path)
        return [] if other is None else [other]


def is_rtk_geometry(path: Path) -> bool:
    if suffix_of(path) != ".xml" or not path.is_file():
        return False
    with path.open("rb") as file:
        return _ROOT.encode() in file.read(2048).replace(b"\0", b"")


def projections_beside(geometry: Path) -> Path:
    """The image with the geometry's stem; or else the one whose name has `proj` in it; or else the only one."""
    images = [entry for entry in visible_in(geometry.parent) if suffix_of(entry) in IMAGE_SUFFIXES]
    named = [image for image in images if stem_of(image).lower() == geometry.stem.lower()]
    candidates = named or [image for image in images if "proj" in image.name.lower()] or images
    if len(candidates) != 1:
        raise InputError(
            f"is an RTK geometry with {len(candidates)} images beside it that may be its projections; give them its "
            "stem, or name both files in a scan description, as `geometry` and `data`"
        )
    return candidates[0]


def geometry_beside(projections: Path) -> Path | None:
    """The RTK geometry whose projections these are, if there is one."""
    found = []
    for entry in filter(is_rtk_geometry, visible_in(projections.parent)):
        try:
            found += [entry] * projections_beside(entry).samefile(projections)
        except InputError:
            continue
    return found[0] if len(found) == 1 else None


def read_rtk(geometry: Path) -> CtScan:
    projections = projections_beside(geometry)
    stack = read_image(projections)
    if stack.ndim != 3:
        raise InputError(f"its projections, {projections.name}, have the shape {stack.shape}, not (view, row, column)")
    if stack.dtype.kind in "iu":
        raise InputError(f"{projections.name} holds counts; name both files in a scan description, with `photons`")
    return rtk_scan(line_integrals(stack[None]), geometry, projections)


def rtk_scan(
    data: LineIntegrals,
    geometry: Path,
    projections: Path,
    image: ImageSection | None = None,
    water_per_mm: float | None = None,
    corrections: Corrections | None = None,
    window: Window | None = None,
) -> CtScan:
    """A detector that is tilted, or that moves from view to view, is resampled onto one that does neither.

    `window` is the part of the projections that `data` holds.
    """
    with reading(geometry, "an RTK geometry"):
        views = _parse(geometry)
    if len(views["gantry"]) != (count := data.values.shape[1]):
        raise InputError(f"has {len(views['gantry'])} views, and {projections.name} has {count}", geometry)
    data = replace(data, views=replace(data.views or Account("views", count), declared=count))
    if window is not None:
        data, views = data.only(window.views), {name: values[window.views] for name, values in views.items()}
    _, _, rows, columns = shape = data.values.shape
    # From (column, row, 1) to the detector's own mm.
    pixel = read_affine(projections)[:2, [0, 1, 3]]
    if window is not None:
        (tall, wide), left = window.binning, window.columns.start if window.columns else 0
        pixel = pixel @ [[wide, 0, left + (wide - 1) / 2], [0, tall, window.rows.start + (tall - 1) / 2], [0, 0, 1]]
    column_mm, row_mm = np.linalg.norm(pixel[:, :2], axis=0).tolist()
    centre_x, centre_y = pixel @ [(columns - 1) / 2, (rows - 1) / 2, 1]
    euler = np.stack([views["gantry"], views["out_of_plane"], views["in_plane"]], axis=1)
    turn = Rotation.from_euler("YXZ", euler, degrees=True)
    source = turn.apply(np.stack([views["source_x"], views["source_y"], views["sid"]], axis=1))
    offsets = centre_x + views["offset_x"] - views["source_x"], centre_y + views["offset_y"] - views["source_y"]
    upright = np.allclose(pixel[:, :2], np.diag([column_mm, row_mm]), atol=1e-6 * column_mm) and all(
        np.abs((values + 180) % 360 - 180).max() < 1e-4 for values in (views["out_of_plane"], views["in_plane"])
    )
    steady = upright and all(np.ptp(values) < 1e-3 * column_mm for values in (*offsets, views["sdd"]))
    steady = steady and not views["source_x"].any()
    parallel, arc = not views["sdd"].any(), bool(views["radius"].any())
    if (parallel or arc) and not (steady and (parallel or np.allclose(views["radius"], views["sdd"], rtol=1e-4))):
        raise InputError(
            "a parallel beam or curved detector must be upright, steady and centred on the source", geometry
        )

    fields = {"column_mm": column_mm, "row_mm": row_mm, "column_offset_mm": float(offsets[0].mean())}
    if parallel:
        scanner = scanner_geometry(shape, views["gantry"], beam="parallel", **fields)
        return assemble_ct(data, scanner, False, image, water_per_mm, corrections).moved(
            centre_y + views["offset_y"][0]
        )
    if not (views["sdd"] > 0).all():
        raise InputError("has a detector at no distance from its source in some views", geometry)
    radii = np.hypot(source[:, 0], source[:, 2])
    if not arc and (not steady or np.ptp(radii) > 1e-3 * radii.mean()):
        corner = np.stack(
            [views["offset_x"] + pixel[0, 2], views["offset_y"] + pixel[1, 2], views["sid"] - views["sdd"]], 1
        )
        steps = (turn.apply(np.append(pixel[:, axis], 0)) for axis in range(2))
        poses = Poses(*(each[:, [0, 2, 1]] * [1, -1, 1] for each in (source, turn.apply(corner), *steps)))
        return posed_scan(data, poses, image, water_per_mm, corrections, window is not None and window.cropped)
    if np.ptp(radii) > 0.01 * radii.mean():
        raise InputError("has a curved detector, and a source that does not keep its distance from the axis", geometry)
    angles = np.unwrap(np.degrees(np.arctan2(source[:, 0], source[:, 2])), period=360)
    distance = float(views["sdd"].mean())
    scanner = scanner_geometry(
        shape,
        angles,
        beam="cone",
        source_to_center_mm=float(radii.mean()),
        source_to_detector_mm=distance,
        detector="arc" if arc else "flat",
        row_offset_mm=float(offsets[1].mean()),
        source_z_mm=source[:, 1].round(6),
        **fields,
    )
    height = 0.0
    if window is not None and window.cropped:
        scanner, height, notes = about_its_rows(scanner)
        data.warnings.extend(notes)
    return assemble_ct(data, scanner, False, image, water_per_mm, corrections).moved(height)


def _parse(path: Path) -> dict[str, np.ndarray]:
    """Each parameter for each view. As in RTK, a value holds until the next of its name."""
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"is larger than the {_MAX_BYTES >> 20} MiB allowed for a geometry")
    root = parse_xml(path.read_bytes())
    if root.tag.lower() != _ROOT.lower():
        raise InputError(f"is not an RTK geometry, whose root is {_ROOT}")
    current, views = dict.fromkeys(_TAGS.values(), 0.0), []
    for child in root:
        for element in child.iter():
            if element.tag.lower() in _TAGS:
                current[_TAGS[element.tag.lower()]] = read_number(element.text or "", comma_is_decimal=True)
        if child.tag.lower() == "projection":
            views.append(list(current.values()))
    if not views or not np.isfinite(views).all():
        raise InputError("has no projections, or values that are not finite")
    return dict(zip(current, np.array(views).T, strict=True))
