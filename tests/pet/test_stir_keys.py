"""The fate of each key that STIR's Interfile reader knows (its `InterfileHeader.cxx`): used, harmless or refused.

Each row changes one key of a header. A key that is used changes the scan, a harmless one does not, and one that is
refused is named in the error. The spellings of STIR 6 follow the older ones that they replace.
"""

from dataclasses import asdict

import numpy as np
import pytest

from hybrid_recon import InputError, load_scan
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.formats.placed_images import read_placed
from pet_helpers import header_text, write_description, write_stir

GEOMETRY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
BLOCKS = {
    "applied corrections": ["None"],
    GEOMETRY: "BlocksOnCylindrical",
    "number of blocks per bucket in transaxial direction": 2,
    "number of crystals per block in transaxial direction": 2,
    "number of crystals per block in axial direction": 2,
    **{f"distance between crystals in {way} direction (cm)": 0.8 for way in ("axial", "transaxial")},
    **{f"distance between blocks in {way} direction (cm)": 1.7 for way in ("axial", "transaxial")},
}
BASE = {
    "number of rings": 4,
    "number of detectors per ring": 48,
    "inner ring diameter (cm)": 14,
    "size of timing bin (ps)": 100,
    "timing resolution (ps)": 300,
    "energy resolution": 0.12,
    "isotope name": "F-18",
    "image duration (sec)[1]": 60,
}
USED = {
    "name of data file": "other.s",
    "originating system": "ECAT 931",
    "scanner type": "ECAT 931",
    "patient orientation": "feet_in",
    "patient rotation": "left",
    "imagedata byte order": "BIGENDIAN",
    "number format": "signed integer",
    "number of bytes per pixel": (2, {"number format": "signed integer"}),
    "number of dimensions": 4,
    "matrix size [3]": 12,
    "data offset in bytes[1]": 4,
    "image scaling factor[1]": 2,
    "quantification units": 2,
    "isotope name": "C-11",
    "radionuclide name[1]": "^11^Carbon",
    "radionuclide halflife (sec)[1]": 1221.8,
    "study date": ("2020:01:02", {"study time": "10:11:12"}),
    "study_time": ("10:11:12", {"study date": "2020:01:02"}),
    "image relative start time (sec)[1]": 100,
    "image duration (sec)[1]": 600,
    "energy window lower level[1]": 350,
    "energy window upper level[1]": 600,
    "energy resolution": 0.2,
    "reference energy (in keV)": 662,
    "minimum ring difference per segment": ([1, 0, -1], {"maximum ring difference per segment": [1, 0, -1]}),
    "maximum ring difference per segment": ([1, 0, -1], {"minimum ring difference per segment": [1, 0, -1]}),
    "applied corrections": ["None"],
    "number of detectors per ring": 96,
    "inner ring diameter (cm)": 20,
    "average depth of interaction (cm)": 1,
    "distance between rings (cm)": 0.5,
    "default bin size (cm)": 0.5,
    "effective central bin size (cm)": 0.5,
    "view offset (degrees)": 10,
    "%TOF mashing factor": 2,
    "TOF bin order": [0, 1, -1],
    "size of timing bin (ps)": 50,
    "size of unmashed TOF time bins (ps)": 50,
    "timing resolution (ps)": 200,
    "TOF timing resolution (ps)": 200,
    GEOMETRY: ("Cylindrical", BLOCKS),
    "number of blocks per bucket in transaxial direction": (1, BLOCKS),
    "number of crystals per block in transaxial direction": (1, BLOCKS),
    "number of crystals per block in axial direction": (1, BLOCKS),
    "distance between crystals in axial direction (cm)": (0.7, BLOCKS),
    "distance between crystals in transaxial direction (cm)": (0.7, BLOCKS),
    "distance between blocks in axial direction (cm)": (1.8, BLOCKS),
    "distance between blocks in transaxial direction (cm)": (1.8, BLOCKS),
}
HARMLESS = {
    # Titles, and what STIR itself ignores.
    **dict.fromkeys(("GENERAL DATA", "GENERAL IMAGE DATA", "IMAGE DATA DESCRIPTION", "PET STUDY (General)"), ""),
    **dict.fromkeys(("PET STUDY (Emission data)", "PET STUDY (Image data)", "SPECT STUDY (General)"), ""),
    **dict.fromkeys(("SPECT STUDY (acquired data)", "Scanner parameters", "end scanner parameters"), ""),
    "END OF INTERFILE": "\nnumber of rings := 9",
    "version of keys": "STIR3.0",
    "data format": "sinogram",
    "process status": "Acquired",
    "maximum pixel count": 7,
    "minimum pixel count": 7,
    "transaxial FOV diameter (cm)": 7,
    "scaling factor (mm/pixel) [1]": 7,
    # What the scanner could record, where the matrix says what it did.
    "maximum number of non-arc-corrected bins": 7,
    "default number of arc-corrected bins": 7,
    "number of TOF time bins": 7,
    "maximum number of (unmashed) TOF time bins": 7,
    "number of detector layers": 2,
    "number of energy windows": 2,
    "number of radionuclides": 1,
    # Of the electronics, and of no crystal's place.
    "number of blocks per bucket in axial direction": 7,
    "number of crystals per singles unit in axial direction": 7,
    "number of crystals per singles unit in transaxial direction": 7,
    # The table has it for a known nuclide, and only `calibration` makes the image Bq/mL.
    "radionuclide branching factor[1]": 0.5,
    "calibration factor": 7,
    # STIR places no image by them. A companion of another position is refused, but for a normalisation.
    "start horizontal bed position (mm)": 7,
    "start vertical bed position (mm)": 7,
}
REFUSED = {
    "imaging modality": ("NM", "imaging modality"),
    "type of data": ("Tomographic", "type of data"),
    "PET data type": ("Transmission", "PET data type"),
    "%sms-mi version number": (3.4, "Siemens sinogram.*stir_math"),
    "number of time frames": (2, "number of time frames"),
    "matrix axis label [1]": ("bin", "matrix axis label"),
    "number of rings": (5, "rings and ring differences"),
    "name of crystal map": ("map.csv", "name of crystal map"),
    GEOMETRY: ("Generic", "scanner geometry"),
    "applied corrections": (["arc correction", "attenuation correction"], "applied corrections"),
    "image scaling factor[1]": ([1, 2, 3], "image scaling factor"),
    "TOF bin order": ([0, 1, 1], "TOF bin order"),
    "number format": ("bit", "number format"),
    "imagedata byte order": ("middle", "byte order"),
}
OF_IMAGES = {
    "scaling factor (mm/pixel) [2]": (3, "used"),
    "first pixel offset (mm) [1]": (3, "used"),
    "first pixel offset (mm) [3]": (3, "used"),
    "image scaling factor[1]": ([1, 2], "used"),
    "index nesting level": ("{data type}", "harmless"),
    "image data type description[1]": ("mu", "harmless"),
    "number of image data types": (2, "refused"),
}


def meaning(folder, keys):
    rng = np.random.default_rng(0)
    write_stir(
        folder / "scan.hs",
        {(gap, gap): rng.uniform(1, 2, (3, 24, 4 - abs(gap), 16)).round(2) for gap in (-1, 0, 1)},
        BASE | keys,
    )
    (folder / "scan.s").write_bytes((folder / "scan.s").read_bytes() + bytes(4))
    (folder / "other.s").write_bytes((folder / "scan.s").read_bytes()[4:])
    np.save(folder / "mu.npy", np.full((2, 8, 8), 0.0096))
    image = {"shape": [8, 8, 2], "voxel_mm": [8, 8]}
    scan = load_scan(write_description(folder, "scan.hs", attenuation="mu.npy", image=image))
    arrays = scan.counts, scan.efficiency, scan.grid.affine, *asdict(scan.geometry).values()
    return [np.asarray(array).tobytes() for array in arrays], scan.tracer, scan.scatter_model.window


@pytest.mark.parametrize("key", USED)
@pytest.mark.slow
def test_used(tmp_path, key):
    value, others = USED[key] if isinstance(USED[key], tuple) else (USED[key], {})
    together = "per segment" in key  # Neither can change alone.
    assert meaning(tmp_path, others | {key: value}) != meaning(tmp_path, {} if together else others)


def test_harmless(tmp_path):
    plain = meaning(tmp_path, {})
    assert [key for key, value in HARMLESS.items() if meaning(tmp_path, {key: value}) != plain] == []


@pytest.mark.parametrize("key", REFUSED)
def test_refused(tmp_path, key):
    with pytest.raises(InputError, match=REFUSED[key][1]):
        meaning(tmp_path, {key: REFUSED[key][0]})


@pytest.mark.parametrize("key", OF_IMAGES)
def test_keys_of_images(tmp_path, key):
    def read(keys):
        np.arange(24, dtype=">u2").tofile(tmp_path / "mu.v")
        sizes = {f"matrix size [{axis}]": 5 - axis for axis in (1, 2, 3)}
        sizes |= {f"scaling factor (mm/pixel) [{axis}]": 2 for axis in (1, 2, 3)}
        (tmp_path / "mu.hv").write_text(
            header_text({"name of data file": "mu.v", "number of bytes per pixel": 2} | sizes | keys)
        )
        return [part.tolist() for part in read_placed(tmp_path / "mu.hv", None, ImageGrid.centred((4, 4, 4)))]

    value, fate = OF_IMAGES[key]
    if fate == "refused":
        with pytest.raises(InputError, match=key):
            read({key: value})
    else:
        assert (read({key: value}) == read({})) == (fate == "harmless")
