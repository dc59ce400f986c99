"""The MRD server, on loopback, as the format's own package reads its answers."""

import json
import os
import socket
import struct
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from helpers import ACS, DEEP_IR, ROOT, error, full_kspace, line_mask, mrd_header
from hybrid_recon import SettingError, load_scan, reconstruct
from hybrid_recon.app.server.limits import Limits
from hybrid_recon.app.server.listener import Server
from raw_files import bit, changed, mrd_stream, rows, save_mrd
from scripts.benchmarks.mrd_client import CLOSE, connect, served

pytestmark = pytest.mark.slow
SHAPE, XML = (32, 24), mrd_header((24, 32, 1))
LINES = np.flatnonzero(line_mask(SHAPE, centre=10).any(1))
TURNED = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
# The format's reference client, kspaceKelvin/python-ismrmrd-server, and Siemens' schema as neurodesk/openrecon has it.
REFERENCE, SCHEMA = os.environ.get("MRD_REFERENCE_DIR"), os.environ.get("OPEN_RECON_SCHEMA")


def slice_rows(z, **fields):
    flags = np.where(LINES[-1] == LINES, bit(8), 0)
    return rows(full_kspace(SHAPE, 4, z), LINES, flags=flags, slice=z, position=(6 * z, 10, -20), **TURNED, **fields)


SCAN = mrd_stream(XML, slice_rows(0))


@contextmanager
def running(folder, **limits):
    with Server(ACS, {}, ("127.0.0.1", 0), folder, Limits(**limits)) as server:
        (thread := threading.Thread(target=server.serve_forever, args=(0.01,))).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()


@pytest.fixture
def port(tmp_path):
    with running(tmp_path / "kept", message_mb=1, scan_gb=1e-3) as port:
        yield port


def answers(file):
    while (kind := struct.unpack("<H", file.read(2))[0]) != 4:
        yield (
            ismrmrd.Image.deserialize_from(file.read)
            if kind == 1022
            else file.read(*struct.unpack("<I", file.read(4))).decode()
        )


def ask(port, content):
    """The images, and all text."""
    with connect(port) as client, client.makefile("rb") as file:
        with suppress(OSError):
            client.sendall(content)
            client.shutdown(socket.SHUT_WR)
        found = list(answers(file))
    return [each for each in found if not isinstance(each, str)], " ".join(e for e in found if isinstance(e, str))


def text(content):
    return struct.pack("<HI", 5, len(content)) + content.encode()


def parameters(**given):
    return text(json.dumps({"parameters": given}))


def test_a_slice_is_answered_before_the_next_arrives_with_the_files_image_and_place(port, tmp_path):
    expected = reconstruct(save_mrd(tmp_path / "a.h5", XML, slice_rows(0), slice_rows(1)))
    with connect(port) as client, client.makefile("rb") as file:
        images = (each for each in answers(file) if not isinstance(each, str))
        client.sendall(SCAN[:-2])
        first = next(images)
        client.sendall(mrd_stream(XML, slice_rows(1))[len(mrd_stream(XML, close=False)) :])
        (second,) = images
    for z, image in enumerate((first, second)):
        assert error(image.data[0, 0], expected.image[z]) < 1e-4
        assert (image.slice, image.image_index, image.meta["FidelityVerdict"]) == (z, z + 1, "pass")
        assert (*image.position, *image.field_of_view) == pytest.approx((6 * z, 10, -20, 48, 64, 5))
        assert {name: tuple(getattr(image, name)) for name in TURNED} == TURNED
    assert not list((tmp_path / "kept").iterdir())


def test_a_series_is_solved_whole_and_each_image_has_its_own_verdict(port):
    xml = XML.replace("</encodingLimits>", "<contrast><maximum>1</maximum></contrast></encodingLimits>")
    ruined = changed(slice_rows(0, contrast=1), kspace_encode_step_1=LINES)
    ruined["data"][::2] = [each.reshape(4, -1)[::-1].ravel() for each in ruined["data"][::2]]
    images, told = ask(port, mrd_stream(xml, slice_rows(0), ruined))
    assert [image.contrast for image in images] == [0, 1]
    assert images[1].meta["FidelityVerdict"] == "fail"
    assert "frame 1" in images[1].meta["FidelityFindings"] + told


def test_a_slice_that_goes_on_is_sent_again_and_a_missing_one_is_named(port):
    xml = XML.replace("</encodingLimits>", "<slice><maximum>1</maximum></slice></encodingLimits>")
    images, told = ask(
        port, parameters(method="zero_filled") + mrd_stream(xml, slice_rows(0), slice_rows(0, average=1))
    )
    assert len(images) == 2
    assert "sent again" in told
    assert "Missing: 1 of the 2 slices" in told


def test_a_clients_words_only_choose(port, tmp_path):
    def named(name):
        return ask(port, struct.pack("<H1024s", 1, name.encode()) + SCAN)[0][0]

    plain = named("zero_filled")
    assert error(plain.data[0], load_scan(save_mrd(tmp_path / "a.h5", XML, slice_rows(0))).first_plain_image()) < 1e-5
    marker = tmp_path / "ran"
    expression = f"$open('{marker}', 'w')"
    assert named(expression).meta["ImageProcessingHistory"][1] == "ACS"
    images, told = ask(port, parameters(method=expression) + SCAN)
    assert (images, marker.exists()) == ([], False)
    assert "not one of acs, zero_filled" in told
    (whole,), _ = ask(port, parameters(method="zero_filled", integers=True, weights=str(marker)) + SCAN)
    assert whole.data.dtype == np.int16
    assert error(whole.data * float(whole.meta["PixelUnit"]), plain.data) < 2e-3


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        (b"", "cut off"),
        (SCAN[-100:-50], "damaged"),
        (struct.pack("<HI", 5, 2**21), "message of over 1 MB"),
        (text("x" * 600_000) * 2, "over 0.001 GB"),
        (mrd_stream(XML), "second header"),
    ],
    ids=["dies", "rubbish", "large message", "large scan", "second header"],
)
def test_a_bad_client_gets_the_reason_and_its_data_is_kept(port, tmp_path, ending, reason):
    images, told = ask(port, mrd_stream(XML, changed(slice_rows(0), flags=0), close=False) + ending)
    (kept,) = (tmp_path / "kept").iterdir()
    assert not images
    assert reason in told
    assert kept.name in told
    assert load_scan(kept).accounts[0].used == len(LINES)
    assert len(ask(port, parameters(method="zero_filled") + SCAN)[0]) == 1


def test_a_stalled_client_holds_up_nobody_and_too_many_are_turned_away(tmp_path):
    quick = parameters(method="zero_filled") + SCAN
    with running(tmp_path, connections=2, idle_seconds=1.5, kept_gb=0) as port, connect(port) as stalled:
        stalled.sendall(SCAN[:-100])
        with connect(port) as second, second.makefile("rb") as file:
            assert "has its 2 clients" in ask(port, b"")[1]
            second.sendall(quick)
            assert any(isinstance(each, ismrmrd.Image) for each in list(answers(file)))
        with stalled.makefile("rb") as file:
            told = " ".join(answers(file))
    assert "stalled for 1.5 s" in told
    assert "folder is full" in told
    assert not list(tmp_path.iterdir())


def test_fuzzed_framing_is_answered_and_closed(port, caplog):
    rng, start = np.random.default_rng(0), parameters(method="zero_filled")
    ends = np.cumsum([0, len(mrd_stream(XML, close=False)), *[2 + 340 + 8 * 4 * 24] * (len(LINES) - 1)])
    for _ in range(int(os.environ.get("FUZZ_EXAMPLES", 40))):
        content = np.frombuffer(SCAN, np.uint8).copy()
        content[rng.choice(ends, 2) + rng.choice([0, 1, 2, 3, 5, 36, 37, 40, 41, 170, 172, 178], 2)] = rng.integers(
            256, size=2
        )
        images, told = ask(port, start + content[: rng.choice([len(content), rng.integers(len(content))])].tobytes())
        assert images or "ERROR" in told
    assert not any(record.exc_info for record in caplog.records)


def test_a_bundle_for_ct_and_a_port_in_use_are_refused(port, tmp_path):
    with pytest.raises(SettingError, match="MRD carries MRI"):
        Server(DEEP_IR, {}, ("127.0.0.1", 0), tmp_path, Limits())
    with pytest.raises(SettingError, match="cannot listen"):
        Server(ACS, {}, ("127.0.0.1", port), tmp_path, Limits())


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_the_command_serves_on_loopback_and_outlives_a_scan_that_needs_too_much_memory(tmp_path):
    with served(tmp_path, "--memory_gb", "2", "--set", "method=zero_filled") as (port, process):
        assert f"0100007F:{port:04X} " in Path(f"/proc/{process}/net/tcp").read_text()
        vast = rows(np.ones((128, 1, 2048)), [0, 0], kspace_encode_step_1=[0, 2047])
        assert "MemoryError" in ask(port, mrd_stream(mrd_header((2048, 2048, 1)), vast))[1]
        assert len(ask(port, SCAN)[0]) == 1
        assert "no readouts" in ask(port, CLOSE)[1]


@pytest.mark.skipif(not REFERENCE, reason="set MRD_REFERENCE_DIR to a checkout of python-ismrmrd-server")
def test_the_reference_client(port, tmp_path):
    scan = save_mrd(tmp_path / "a.h5", XML, slice_rows(0), slice_rows(1))
    with h5py.File(scan, "a") as file:
        file["dataset"].move("data", "fixed")
        file["dataset"].create_dataset("data", data=file["dataset/fixed"], maxshape=(None,))
        del file["dataset/fixed"]
    options = ["-a", "127.0.0.1", "-p", str(port), "-o", tmp_path / "out.h5", "-G", "out", "-c", "acs", scan]
    subprocess.run([sys.executable, Path(REFERENCE, "client.py"), *options], check=True, cwd=tmp_path, timeout=120)
    with h5py.File(tmp_path / "out.h5") as file:
        assert error(file["out/image_1/data"][:, 0, 0], reconstruct(scan).image) < 1e-4


def test_the_open_recon_label_offers_what_the_server_takes(port):
    label = json.loads((ROOT / "scripts/open_recon/label.json").read_text())
    images, _ = ask(port, parameters(**{each["id"]: each["default"] for each in label["parameters"]}) + SCAN)
    assert images[0].data.dtype == np.int16
    if SCHEMA:
        pytest.importorskip("jsonschema").validate(label, json.loads(Path(SCHEMA).read_text()))
