"""Damaged scanner files give a sound scan, or an error of one line. FUZZ_EXAMPLES sets how many are tried of each."""

import json
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ct_helpers import LAB, NIKON, SKYSCAN, compound_file, described, txrm_streams, write_nikon, write_skyscan
from hybrid_recon import InputError, load_scan
from hybrid_recon.app.fingerprint import content_hash
from hybrid_recon.formats.readers import find_scans
from xray_helpers import exact_sinogram

fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 40)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
FEW = LAB.subset(slice(0, None, 7))
ODD = st.sampled_from([0, -1, 1, 2, 0.5, 1e-7, 1e-30, 1e8, 1e30, 2**31 - 1, float("nan"), "", "²", "../x", "\0"])
pytestmark = pytest.mark.slow


def check(path):
    content_hash([path, *find_scans(path.parent)])
    try:
        scan = load_scan(path)
    except InputError as error:
        message = str(error)
    else:
        message = json.dumps(scan.summary(), allow_nan=False)
        assert scan.data.isfinite().all()
    assert "\n" not in message


@pytest.fixture(scope="module", params=["Nikon", "SkyScan"])
def header(request, tmp_path_factory):
    write, text = (write_nikon, NIKON) if request.param == "Nikon" else (write_skyscan, SKYSCAN)
    return write(tmp_path_factory.mktemp("fuzz"), FEW), text.replace("=4.0", "=28.0")


@fuzz
@given(data=st.data())
def test_headers(header, data):
    path, text = header
    start, stop = data.draw(st.sampled_from([match.span() for match in re.finditer(r"(?<==).*|\[.*", text)]))
    path.write_bytes(
        text[:start].encode() + data.draw(ODD.map(str).map(str.encode) | st.binary(max_size=4)) + text[stop:].encode()
    )
    check(path)


STREAMS = txrm_streams(FEW, 1e4 * np.exp(-exact_sinogram(FEW)), np.full((16, 64), 1e4))


@fuzz
@given(
    name=st.sampled_from([name for name in STREAMS if "ImageData" not in name]),
    value=st.sampled_from([np.int32(-1), np.int32(0), np.int32(2**31 - 1), np.float32(np.nan), np.float32(1e30)]),
    damage=st.none() | st.tuples(st.integers(-6000, 512), st.binary(min_size=1, max_size=4)),
)
def test_txrm(tmp_path, name, value, damage):
    content = bytearray(
        compound_file(STREAMS if damage else STREAMS | {name: np.full_like(STREAMS[name], value, value.dtype)})
    )
    if damage:
        content[damage[0] : damage[0] + len(damage[1])] = damage[1]
    (tmp_path / "scan.txrm").write_bytes(content)
    check(tmp_path / "scan.txrm")


@fuzz
@given(
    key=st.sampled_from(
        ["rows", "binning", "photons", "geometry.tilt_deg", "geometry.column_mm", "corrections"]
        + [f"corrections.{name}" for name in ("frames", "zingers", "flux", "rings", "metal", "truncation")]
    ),
    value=ODD | st.lists(ODD, max_size=2) | st.sampled_from(["*", "**/*", "3:1", "auto"]),
)
def test_changes_to_a_scanner_file(tmp_path, key, value):
    (tmp_path / "scan.txrm").write_bytes(
        compound_file(
            txrm_streams(
                narrow := replace(FEW, columns=32), 1e4 * np.exp(-exact_sinogram(narrow)), np.full((16, 32), 1e4)
            )
        )
    )
    section, _, inner = key.partition(".")
    check(described(tmp_path, data="scan.txrm", **{section: {inner: value} if inner else value}))
