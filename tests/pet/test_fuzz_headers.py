"""Each key of the PET headers with each odd value: a finite image with its DICOM, or one line."""

import json

import numpy as np
import pytest

from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.bids import sidecar
from hybrid_recon.formats.dicom import dicom_files
from pet_helpers import header_text, osem, write_description, write_stir

ODD = ["", 0, -1, 3, 0.5, "1e-30", 1e9, "nan", "{1,2}", "x"]
STUDY = {
    "originating system": "mCT",
    "radionuclide name[1]": "C-11",
    "radionuclide halflife (sec)[1]": 1221,
    "image relative start time (sec)[1]": 5,
    "image duration (sec)[1]": 5,
    "study date": "2020:01:02",
    "study time": "10:11:12",
    "tracer injection date": "2020:01:02",
    "tracer injection time": "10:01:12",
    "tracer activity at time of injection (Bq)": 1e8,
    "patient weight (kg)": 70,
    "patient height (cm)": 170,
    "energy window lower level[1]": 400,
    "energy resolution": 0.1,
    "reference energy (in keV)": 511,
    "number of rings": 2,
    "distance between rings (cm)": 0.8,
    "TOF mashing factor": 1,
    "timing resolution (ps)": 300,
}
BLOCKS = {
    "applied corrections": "{None}",
    "scanner geometry": "BlocksOnCylindrical",
    "number of detectors per ring": 24,
    "inner ring diameter (cm)": 8,
    "average depth of interaction (cm)": 0.1,
    "view offset (degrees)": 3,
    "TOF bin order": "{0,1,-1}",
    "number of blocks per bucket in transaxial direction": 2,
    "number of crystals per block in transaxial direction": 2,
    "number of crystals per block in axial direction": 1,
    **{f"distance between crystals in {way} direction (cm)": 0.8 for way in ("axial", "transaxial")},
    **{f"distance between blocks in {way} direction (cm)": 1.7 for way in ("axial", "transaxial")},
}
EVENTS = {
    "name of data file": "y.l",
    "data format": "CoincidenceList",
    "gantry crystal radius (cm)": 42,
    "axial compression": 1,
    "maximum ring difference": 1,
    "number of projections": 12,
    "number of views": 12,
    "number of TOF time bins": 3,
}
IMAGE = {
    "name of data file": "mu.v",
    "number format": "float",
    "number of bytes per pixel": 4,
    "image scaling factor[1]": 1,
    **{f"matrix size [{axis}]": 4 for axis in (1, 2, 3)},
    **{f"scaling factor (mm/pixel) [{axis}]": 10 for axis in (1, 2, 3)},
    **{f"first pixel offset (mm) [{axis}]": at for axis, at in enumerate((-15, -15, 0), 1)},
}


def outcome(folder, kind, change):
    counts = {(gap, gap): np.full((3, 12, 2 - abs(gap), 12), 30) for gap in (-1, 0, 1)}
    write_stir(folder / "y.hs", counts, STUDY | BLOCKS | (change if kind == "blocks" else {}))
    (folder / "mu.hv").write_text(header_text(IMAGE | (change if kind == "image" else {})))
    (folder / "y.l.hdr").write_text(header_text(STUDY | EVENTS | change))
    data = "y.l.hdr" if kind == "events" else "y.hs"
    try:
        scan = load_scan(write_description(folder, data, attenuation="mu.hv", calibration=1))
        if scan.counts.numel() < 10**4 and np.prod(scan.grid.shape) < 10**4:
            scan.scatter_model = None  # It would take most of the time.
            result = osem(scan, 1, 1)
            assert result.image.isfinite().all()
            record = {"scan": scan.summary(), "settings": {"method": "m"}, "bundle": "b"}
            next(dicom_files(result, record, {}))
            json.dumps(sidecar(result, record), allow_nan=False)
    except InputError as error:
        return str(error)
    return None


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "keys"), [("blocks", STUDY | BLOCKS), ("events", EVENTS), ("image", IMAGE)])
def test_odd_values(tmp_path, kind, keys):
    np.full(64, 0.096, ">f4").tofile(tmp_path / "mu.v")
    np.array([2**31, *(2**30 + np.arange(1700)), *range(99), 2**31 + 4999], "<u4").tofile(tmp_path / "y.l")
    assert outcome(tmp_path, kind, {}) is None
    messages = {(key, odd): outcome(tmp_path, kind, {key: odd}) or "" for key in keys for odd in ODD}
    # "Is damaged" is what is left when no check of ours has named the cause.
    assert {case: text for case, text in messages.items() if "\n" in text or "is damaged" in text} == {}
