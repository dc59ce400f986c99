"""A file that is still being copied has its full size, and zeros from some point on. FUZZ_EXAMPLES sets how many."""

import re
import sys

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile

from ct_helpers import (
    AXES,
    GEOMETRY,
    LAB,
    NIKON,
    compound_file,
    described,
    txrm_streams,
    write_nikon,
    write_nxtomo,
    write_series,
)
from half_copying import half_copies, memory_cap
from hybrid_recon import InputError, load_scan
from hybrid_recon.formats.arrays import read_array
from xray_helpers import exact_sinogram

FEW = LAB.subset(slice(0, None, 9))
COUNTS = np.random.default_rng(0).poisson(1e4 * np.exp(-exact_sinogram(FEW))).astype(np.uint16)
LINES, FLAT = np.float32(np.log(1.00005e4 / COUNTS)), np.full((16, 64), 10_000, np.uint16)


def exchange(path):
    with h5py.File(path, "w") as file:
        file.create_group("exchange").update(data_white=FLAT, data=COUNTS, theta=FEW.angles_deg)


OWN = {
    "a.txrm": lambda path: path.write_bytes(compound_file(txrm_streams(FEW, COUNTS, FLAT))),
    "a.nx": lambda path: write_nxtomo(path, [FLAT, *COUNTS], [1] + [0] * 10, [0, *FEW.angles_deg]),
    "a.h5": exchange,
    "series/7.dcm": lambda path: write_series(path.parent, views=8),
    "nikon/part 7_0005.tif": lambda path: write_nikon(path.parent, FEW, NIKON.replace("=4.0", "=36")),
}
BARE = {
    "a.npy": lambda path: np.save(path, LINES),
    "a.npz": lambda path: np.savez(path, LINES),
    "a.mat": lambda path: scipy.io.savemat(path, {"a": LINES}),
    "a.tif": lambda path: tifffile.imwrite(path, LINES),
    "pages.tif": lambda path: [tifffile.imwrite(path, each, append=True, metadata=None) for each in LINES],
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(LINES, np.eye(4)), path),
}


def test_a_matlab_file_cut_at_a_tag_does_not_crash_the_process(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": {"name": "x", "lines": LINES}})
    assert np.array_equal(read_array(path, "a.lines"), LINES)
    path.write_bytes(path.read_bytes()[: -LINES.nbytes - 8] + bytes(LINES.nbytes + 8))
    with pytest.raises(InputError, match="still being copied"):
        read_array(path, "a.lines")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("name", OWN | BARE)
@pytest.mark.slow
def test_it_is_refused_or_right_or_warned_of(tmp_path, name):
    (OWN | BARE)[name](file := tmp_path / name)
    keys = {"axes": AXES, "geometry": GEOMETRY | {"angles_deg": {"step": 36}}} if name in BARE else {}
    path = described(tmp_path, data=name.split("/")[0], corrections=False, **keys)
    whole = load_scan(path)
    for cut in half_copies(file):
        try:
            with memory_cap():
                scan = load_scan(path)
        except InputError as error:
            message = str(error)
        else:
            same = np.array_equal(scan.geometry.angles_deg, whole.geometry.angles_deg)
            same = same and (scan.data != whole.data).sum() <= 4  # So few zeros could have been measured.
            assert same or set(scan.warnings) - set(whole.warnings), cut
            message = ""
        assert not re.search("\n|MemoryError|allocate|cannot account", message), cut
