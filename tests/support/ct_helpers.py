"""Small CT scans with exact shadows, and writers of the files that scanners leave."""

import struct
from dataclasses import replace

import h5py
import numpy as np
import pydicom
import tifffile
import yaml

from helpers import DATA
from hybrid_recon import load_scan
from hybrid_recon.operators import fbp
from xray_helpers import CONE, ELLIPSOIDS, PARALLEL, centred, describe_ct, exact_sinogram, line_integrals_along

REAL = DATA.parent / "inputs" / "ct" / "real"
PHOTONS = 20_000
HALF_TURN = replace(
    PARALLEL, angles_deg=np.arange(120) * 1.5, columns=96, column_mm=1, image_shape=(96, 96, 1), voxel_mm=(1, 1, 1)
)
FULL_FAN = replace(
    HALF_TURN,
    beam="fan",
    angles_deg=np.arange(120) * 3.0,
    column_mm=5 / 3,
    source_to_center_mm=150,
    source_to_detector_mm=250,
)
LAB = replace(CONE, angles_deg=np.arange(90) * 4.0, columns=64, column_mm=2.0, rows=16, row_mm=2.0)


def rod(x, y, radius, per_mm, other_radius=None):
    return (x, y, 0), (radius, other_radius or radius, 1e4), per_mm


BODY = [rod(2, 1, 36, 0.03, 27), rod(14, 6, 8, 0.03), rod(-12, -10, 7, -0.02)]
# A few slices, as a detector with a dark current reads them.
SLICES = replace(HALF_TURN, angles_deg=np.arange(60) * 3.0, image_shape=(96, 96, 4))
PARTS = [*BODY, ((-5, 12, 1), (6, 6, 2), 0.05)]
EXACT = exact_sinogram(SLICES, PARTS)
COUNTS = np.rint(PHOTONS * np.exp(-EXACT) + 100).astype(np.uint16)
FLAT, DARK = np.full((4, 96), PHOTONS + 100, np.uint16), np.full((4, 96), 100, np.uint16)
GEOMETRY = {"beam": "parallel", "angles_deg": {"step": 3}, "column_mm": 1}
AXES = ["view", "row", "column"]


def counts_of(geometry, parts=BODY, photons=PHOTONS):
    return np.random.default_rng(0).poisson(photons * np.exp(-exact_sinogram(geometry, parts))).astype(float)


def scan_of(folder, geometry, counts, scanner=None, **keys):
    return load_scan(describe_ct(folder, geometry, counts, scanner, **{"values": "counts", "photons": PHOTONS, **keys}))


def plain_image(scan):
    return fbp(scan.data, scan.geometry).numpy()


def corrections_of(scan):
    return scan.summary().get("corrections", {})


def distances(x=0, y=0, side=96):
    return np.hypot(centred(side, 1) - x, centred(side, 1)[:, None] - y)


def described(folder, **content):
    (folder / "scan.yaml").write_text(yaml.safe_dump({"kind": "ct", **content}))
    return folder / "scan.yaml"


def write_nxtomo(path, frames, keys, angles, entry="entry", linked=False, **storage):
    with h5py.File(path, "a") as file:
        file[f"{entry}/definition"] = "NXtomo"
        detector = file.create_group(f"{entry}/instrument/detector")
        if linked:
            with h5py.File(path.with_name("frames.h5"), "w") as other:
                other.create_dataset("frames", data=frames, **storage)
            detector["data"] = h5py.ExternalLink("frames.h5", "/frames")
        else:
            detector.create_dataset("data", data=frames, **storage)
        detector["image_key"] = keys
        detector.create_dataset("x_pixel_size", data=1000.0).attrs["units"] = "micrometres"
        file.create_dataset(f"{entry}/sample/rotation_angle", data=np.radians(angles)).attrs["units"] = "rad"
    return path


def write_pictures(folder, name, frames, first=0, **options):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(number), np.rint(frame).astype(np.uint16), **options)


NIKON = """[XTekCT]\r
Name=part 7\r
InputSeparator=_\r
InputFolderName=\r
SrcToObject=120.0\r
SrcToDetector=200.0\r
DetectorPixelsX=64\r
DetectorPixelsY=16\r
DetectorPixelSizeX=2.0\r
DetectorPixelSizeY=2.0\r
DetectorOffsetX=0.0\r
DetectorOffsetY=0\r
CentreOfRotationTop=0.0\r
CentreOfRotationBottom=0.0\r
WhiteLevel=60000.0\r
CoefX1=1\r
Projections=90\r
InitialAngle=180\r
AngularStep=4.0\r
Units=mm\r
[Xrays]\r
XraykV=160\r
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=7.4
[Acquisition]
Filename Prefix=seed_
Number Of Files=   91
Number Of Rows=   16
Number Of Columns=   64
Camera binning=4x4
Optical Axis (line)=    9
Object to Source (mm)=120.000
Camera to Source (mm)=200.000
Image Pixel Size (um)=1200.000
Depth (bits)=16
Rotation Step (deg)=4.000
Flat Field Correction=ON
Rotation Direction=CC
Scanning Trajectory=ROUND
[File name convention]
Filename Prefix=seed__rec
"""


def write_nikon(folder, geometry=LAB, header=NIKON):
    """Its pictures start at the top right, and the last one repeats the first."""
    frames = 60_000 * np.exp(-exact_sinogram(geometry))[:, ::-1, ::-1]
    write_pictures(folder, "part 7_{:04}.tif", [*frames, frames[0]], 1)
    (folder / "part 7.xtekct").write_bytes(header.encode())
    return folder / "part 7.xtekct"


def write_skyscan(folder, geometry, header=SKYSCAN):
    write_pictures(folder, "seed_{:08}.tif", 58_000 * np.exp(-exact_sinogram(geometry))[:, ::-1])
    tifffile.imwrite(folder / "seed_arc.tif", np.zeros((3, 3), np.uint16))
    (folder / "seed_.log").write_text(header)
    return folder / "seed_.log"


def write_series(
    folder, flying=False, implicit=True, views=240, water="0.02", shape="CYLINDRICAL", maker="SIEMENS", step=0
):
    """Rays as the format defines them, about z = -300. The files' names are not in the order of the views."""
    folder.mkdir()
    series, centre = pydicom.uid.generate_uid(), (26.75, 3.25)
    for number in range(views):
        phi, z = np.radians(100 - 4.5 * number) % (2 * np.pi), 0.1 * (number - (views - 1) / 2)
        z = step * (number // 80 - 1) if step else z
        turn, rise, outward = (0.012 * (-1) ** number + 0.01, 1.5 * (number // 2 % 2), 1.0) if flying else (0, 0, 0)
        focus = np.array([120 * np.sin(phi), -120 * np.cos(phi), z])
        source = np.array([(120 + outward) * np.sin(phi + turn), -(120 + outward) * np.cos(phi + turn), z + rise])
        heading, drop = np.meshgrid(phi + (np.arange(1, 57) - centre[0]) * 0.012, (np.arange(1, 7) - centre[1]) * 2.4)
        elements = focus + np.stack([-200 * np.sin(heading), 200 * np.cos(heading), -drop], -1)
        values = line_integrals_along(source, elements - source, ELLIPSOIDS)

        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID, file.InstanceNumber = pydicom.uid.RawDataStorage, series, number + 1
        file.set_pixel_data(np.rint((values.T + 0.5) / 1e-4).astype(np.uint16), "MONOCHROME2", 16)
        file.Manufacturer = maker
        file.RescaleSlope, file.RescaleIntercept = 1e-4, -0.5
        floats = {0x70291002: 2.4, 0x70291006: 2.4, 0x70311001: phi, 0x70311002: z - 300, 0x70311003: 120}
        floats |= {0x70311031: 200, 0x70311033: list(centre), 0x7033100B: turn, 0x7033100C: rise, 0x7033100D: outward}
        if maker.startswith("GE"):
            floats[0x70311033][0] = 56 - centre[0]
        floats[0x70331065] = list(range(1000 + number, 1056 + number))
        for tag, value in floats.items():
            file.add_new(tag, "FL", value)
        for element in (
            (0x70291010, "US", 6),
            (0x70291011, "US", 56),
            (0x7029100B, "CS", shape),
            (0x70411001, "DS", water),
        ):
            file.add_new(*element)
        file.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" if implicit else "1.2.840.10008.1.2.1"
        file.save_as(folder / f"{number * 7 % views}.dcm", enforce_file_format=True)
    return folder


def txrm_streams(geometry, frames, flat):
    views, rows, columns = frames.shape
    whole = {"NoOfImages": views, "ImageHeight": rows, "ImageWidth": columns, "DataType": 5, "XrayGeometry": 1}
    real = {
        "PixelSize": 1000 * geometry.column_mm / geometry.magnification,
        "Angles": -geometry.angles_deg,
        "StoRADistance": np.full(views, -geometry.source_to_center_mm),
        "DtoRADistance": np.full(views, geometry.source_to_detector_mm - geometry.source_to_center_mm),
    }
    return {
        **{f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()},
        **{f"ImageInfo/{name}": np.float32(value) for name, value in real.items()},
        **{f"ImageData{view // 100 + 1}/Image{view + 1}": np.uint16(frame) for view, frame in enumerate(frames)},
        "ReferenceData/Image": np.float32(flat),
        "ReferenceData/DataType": np.int32(10),
    }


def compound_file(streams):
    """An OLE file of arrays by `folder/name`, as [MS-CFB] lays one out. The sectors of a stream run backward."""
    end, free = 0xFFFFFFFE, 0xFFFFFFFF
    large, small = ([], []), ([], [])

    def store(content, area, size, backward=False):
        (sectors, table), first = area, len(area[0])
        parts = [content[start : start + size].ljust(size, b"\0") for start in range(0, len(content), size)]
        sectors += parts[::-1] if backward else parts
        table += [end, *range(first, len(sectors) - 1)] if backward else [*range(first + 1, len(sectors)), end]
        return len(sectors) - 1 if backward else first

    def entry(name, kind, right, child, start=0, size=0):
        name = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", name, len(name), kind, 1, free, right, child, start, size)

    folders, entries = sorted({name.split("/")[0] for name in streams}), []
    for folder in folders:
        members = {
            name.split("/")[1]: array.tobytes() for name, array in streams.items() if name.split("/")[0] == folder
        }
        following = len(entries) + len(members) + 2
        entries.append(entry(folder, 1, free if folder == folders[-1] else following, len(entries) + 2))
        for name, content in members.items():
            start = store(content, large, 512, True) if len(content) >= 4096 else store(content, small, 64)
            right = len(entries) + 2
            entries.append(entry(name, 2, free if right == following else right, free, start, len(content)))
    root = entry("Root Entry", 5, free, 1, store(b"".join(small[0]), large, 512), 64 * len(small[0]))
    small_table = store(np.uint32(small[1]).tobytes(), large, 512)
    directory = store(b"".join([root, *entries]), large, 512)
    first, count = len(large[0]), len(large[0]) // 127 + 1
    table = np.uint32([*large[1], *[0xFFFFFFFD] * count]).tobytes().ljust(512 * count, b"\xff")
    sizes = 0, count, directory, 0, 4096, small_table, -(-len(small[1]) // 128), end, 0
    header = struct.pack("<8s16x5H6x9I", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6, *sizes)
    return (header + np.uint32(range(first, first + count)).tobytes()).ljust(512, b"\xff") + b"".join(large[0]) + table
