"""Damaged input to the parsers that are ours. Each file gives a sound result, or a typed error of one line.

FUZZ_EXAMPLES sets how many are tried of each.
"""

import json
import math
import os
import re
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from helpers import full_kspace, read_nifti
from hybrid_recon import HybridReconError, InputError, load_scan
from hybrid_recon.app.fingerprint import content_hash
from hybrid_recon.app.report.page import make_record
from hybrid_recon.app.results import ResultFolders
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.formats.cfl import write_cfl
from hybrid_recon.formats.readers import find_scans
from hybrid_recon.operators.blur import blur
from pet_helpers import LIST_MODE, STIR
from subjects import SUBJECTS

fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 60)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # A case is one small change already, so shrinking it would only take time.
    suppress_health_check=list(HealthCheck),
)
QUICKEST = {
    "mri": ("acs", "zero_filled"),
    "mri_radial": ("pd_unet", "gridding"),
    "mri_dynamic": ("dip_multitasking", "zero_filled"),
    "ct": ("deep_ir", "fbp"),
    "pet": ("hyper_dpr", "osem"),
}
NUMBERS = [0, -1, 1, 2, 3, 7, 0.5, 1e-7, 1e-30, 1e-300, 1e8, 1e30, 1e300, -1e30, 2**31, 2**64, math.nan, math.inf]
ODD = st.sampled_from(
    [
        *NUMBERS,
        *NUMBERS,
        "",
        "auto",
        "\0",
        ".",
        "scan-data.npy",
        "scan.yaml",
        "x" * 300,
        "²",
        True,
        None,
        [],
        {},
        [0],
        [[1]],
        [1e30, 1, 1],
    ]
)
OPTIONAL = {
    "mri": "mask sensitivities noise guide image.shape image.voxel_mm",
    "mri_radial": "noise trajectory.delays_samples image.shape image.voxel_mm",
    "mri_dynamic": "rank basis noise sensitivities image.voxel_mm",
    "ct": "dark electronic_noise bad_pixels water_per_mm energies_kev spectra "
    "geometry.feed_mm_per_turn geometry.row_offset_mm",
    "pet": "background normalization attenuation psf_fwhm_mm centre_mm duration_s injected_mbq weight_kg",
}


@cache
def quickest(kind):
    bundle, method = QUICKEST[kind]
    return build(bundle_root(bundle), "reconstructor", {"method": method})


def check(path):
    """All that a run does with a file. Only a scan that is still small is reconstructed."""
    content_hash([path, *find_scans(path.parent)])
    try:
        scan = load_scan(path)
        json.dumps(scan.summary(), allow_nan=False)
        if math.prod(scan.grid.shape) > 30_000 or scan.data.numel() > 10**6:
            return
        result = quickest(scan.kind)(scan)
    except HybridReconError as error:
        message = str(error)
    else:
        record = make_record(
            path, scan, result, {"name": "fuzz", "version": "0"}, quickest(scan.kind).for_kind(scan.kind).settings(), {}
        )
        json.dumps(record, allow_nan=False)
        with tempfile.TemporaryDirectory() as out:
            ResultFolders(Path(out)).save(Path(out, "scan"), path, result, record)
            assert np.isfinite(read_nifti(Path(out, "scan", "image.nii.gz"))).all()
        return
    assert "\n" not in message


@st.composite
def damaged_bytes(draw, original):
    content = bytearray(original)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        content[start : start + draw(st.sampled_from([0, 1, 4, 10**6]))] = draw(st.binary(max_size=4))
    return bytes(content)


@st.composite
def damaged_header(draw, text):
    """With a number replaced, a line lost, or some bytes changed."""
    number = draw(st.sampled_from(list(re.finditer(r"-?[\d.]*\d", text))))
    line = draw(st.sampled_from(text.splitlines()))
    replaced = text[: number.start()] + str(draw(ODD)) + text[number.end() :]
    return draw(
        st.sampled_from([replaced.encode()] * 4 + [text.replace(line, "").encode(), draw(damaged_bytes(text.encode()))])
    )


def keys_of(section, prefix=()):
    for key, value in section.items() if isinstance(section, dict) else enumerate(section[:2]):
        yield (*prefix, key)
        if isinstance(value, dict | list):
            yield from keys_of(value, (*prefix, key))


@pytest.fixture(scope="module", params=["acs", "pd_unet, radial", "dip_multitasking", "deep_ir", "hyper_dpr"])
def description(request, tmp_path_factory):
    path, _ = SUBJECTS[request.param].write(tmp_path_factory.mktemp("fuzz"))
    return path, path.read_text()


@fuzz
@given(data=st.data())
@pytest.mark.slow
def test_descriptions(description, data):
    path, text = description
    content = yaml.safe_load(text)
    optional = [tuple(key.split(".")) for key in OPTIONAL[content["kind"]].split()]
    *parents, key = data.draw(st.sampled_from([*keys_of(content), *optional]))
    section = content
    for parent in parents:
        section = section.setdefault(parent, {})
    section[key] = data.draw(ODD)
    changed = [yaml.safe_dump(content).encode()] * 4
    path.write_bytes(data.draw(st.sampled_from([*changed, data.draw(damaged_bytes(text.encode()))])))
    check(path)


@fuzz
@given(header=damaged_header("# Dimensions\n16 12 1 2 1 1\n"), cut=st.sampled_from([None, None, None, 0, 100]))
@pytest.mark.slow
def test_cfl(tmp_path, header, cut):
    write_cfl(tmp_path / "scan", full_kspace((12, 16), 2).T[:, :, None])
    (tmp_path / "scan.cfl").write_bytes((tmp_path / "scan.cfl").read_bytes()[:cut])
    (tmp_path / "scan.hdr").write_bytes(header)
    check(tmp_path / "scan.cfl")


@fuzz
@given(header=damaged_header(STIR), values=damaged_bytes(np.ones(64, "<f4").tobytes()))
@pytest.mark.slow
def test_interfile(tmp_path, header, values):
    (tmp_path / "scan.s").write_bytes(values[:256].ljust(256, b"\0") + np.ones(3 * 32 * 25 * 24 - 64, "<f4").tobytes())
    (tmp_path / "scan.hs").write_bytes(header)
    check(tmp_path / "scan.hs")


@fuzz
@given(
    header=st.just(LIST_MODE.encode()) | damaged_header(LIST_MODE),
    words=st.lists(st.integers(0, 2**32 - 1), max_size=6),
    events=st.sampled_from([0, 2000, 2000]),
    tail=st.binary(max_size=3),
)
@pytest.mark.slow
def test_list_mode(tmp_path, header, words, events, tail):
    prompts = 2**30 + np.random.default_rng(0).integers(20_000, size=events)
    (tmp_path / "scan.l").write_bytes(np.array([2**31, *words, *prompts, 2**31 + 5], "<u4").tobytes() + tail)
    (tmp_path / "scan.l.hdr").write_bytes(header)
    check(tmp_path / "scan.l.hdr")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("scan.json", "[" * 10**5, "nested more than 8"),
        ("scan.json", '{"kind": ' + "[" * 9 + "]" * 9 + "}", "nested more than 8"),
        ("scan.yaml", "[" * 10**5, "nested more than 8"),
        ("scan.yaml", "kind: &a [*a]", "nested more than 8"),
        (
            "scan.yaml",
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 99}]\n" for n in range(5)),
            "200,000 values",
        ),
        ("scan.yaml", " " * 2**21, "larger than the 1 MiB"),
        ("scan.hs", " " * 2**21, "larger than the 1 MiB"),
    ],
    ids=lambda value: value[:12],
)
@pytest.mark.slow
def test_limits(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        load_scan(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("deep_ir", {"scanner": {"column_offset_mm": 1e8}}, "ten times the detector's width"),
        ("deep_ir", {"water_per_mm": 1e300}, "water_per_mm: input should be less"),
        ("hyper_dpr", {"background": 1e30}, "30: no such file"),
        ("acs", {"image": {"voxel_mm": [1e-300, 1]}}, "voxel_mm.0: input should be greater"),
    ],
)
def test_absurd_numbers_are_refused(tmp_path, name, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(SUBJECTS[name].write(tmp_path, **keys)[0])


def test_a_filter_far_wider_than_the_image_takes_no_more_time_or_memory():
    assert blur(torch.ones(2, 5, 4), 1e12).numpy() == pytest.approx(1)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "data", ["trap.npy", "trap.npz:a", "!!python/object/apply:pathlib.Path.touch [{}]", "$open('{}', 'w')"]
)
def test_nothing_is_unpickled_or_evaluated(tmp_path, data):
    trap = np.array([Trap(sprung := tmp_path / "sprung")])
    np.save(tmp_path / "trap.npy", trap)
    np.savez(tmp_path / "trap.npz", a=trap)
    (tmp_path / "scan.yaml").write_text(f"kind: mri\naxes: [ky, kx]\ndata: {data.format(sprung)}\n")
    with pytest.raises(InputError):
        load_scan(tmp_path / "scan.yaml")
    assert not sprung.exists()
