"""Folders of scans: running again, being killed, and sharing among processes."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest

from ct_helpers import LAB, NIKON, write_nikon
from helpers import TWO_PROCESSES, describe, error, full_kspace, line_mask, read_nifti, run_bundle
from hybrid_recon import load_scan, reconstruct
from hybrid_recon.app import batch, results
from hybrid_recon.app.cli import main
from hybrid_recon.app.report.page import make_record
from hybrid_recon.app.scan_files import ScanFiles
from hybrid_recon.bundle import ScanInferer
from hybrid_recon.formats.cfl import write_cfl

KSPACE = full_kspace((32, 24), 4) * line_mask((32, 24), centre=8)


@pytest.fixture
def scans(tmp_path):
    (folder := tmp_path / "scans").mkdir()
    write_cfl(folder / "a", KSPACE.T[:, :, None])
    np.save(folder / "a.npy", 2 * KSPACE)
    describe(folder, 3 * KSPACE, name="c")
    return folder


def run(scans, *arguments):
    main(["run", "acs", str(scans), "--output_dir", str(scans.parent / "out"), "--method", "zero_filled", *arguments])


@pytest.mark.slow
def test_running_again_does_only_what_is_missing_or_changed(scans, capsys):
    def done(*arguments):
        run(scans, *arguments)
        return [Path(line).parent.name for line in capsys.readouterr().out.splitlines() if line.startswith("image:")]

    assert done() == ["a", "a_npy", "c"]
    os.utime(scans / "a.npy")
    assert done() == []
    np.save(scans / "c-data.npy", 4 * KSPACE)
    (scans.parent / "out" / "a_npy" / "image.nii.gz").unlink()
    assert done() == ["a_npy", "c"]
    assert len(done("--set", "keep_measured=false")) == len(done()) == len(done("--overwrite")) == 3


def test_a_result_without_a_fingerprint_is_replaced_in_its_folder(scans):
    run(scans)
    report = scans.parent / "out" / "c" / "report.json"
    report.write_text(
        json.dumps({k: v for k, v in json.loads(report.read_text()).items() if k not in ("fingerprint", "files")})
    )
    run(scans)
    assert json.loads(report.read_text())["fingerprint"]


def test_an_unforeseen_failure_does_not_stop_the_others(scans, monkeypatch, capsys):
    solve, failures = ScanInferer.__call__, [MemoryError("no room")]

    def fail_once(*arguments):
        if failures:
            raise failures.pop()
        return solve(*arguments)

    monkeypatch.setattr(ScanInferer, "__call__", fail_once)
    with pytest.raises(SystemExit, match="1 of 3 scans failed"):
        run(scans)
    printed = capsys.readouterr()
    assert "a.cfl: failed with MemoryError" in printed.err
    assert "3 scans: 2 reconstructed, 0 already up to date, 1 failed" in printed.out


@pytest.mark.slow
def test_a_kill_leaves_no_half_written_image(scans):
    program = (
        "import os, sys; from hybrid_recon.app import results; from hybrid_recon.app.cli import main\n"
        "results.stream_nifti = lambda file, *_: (file.write(b'half'), file.flush(), os.kill(os.getpid(), 9))\n"
        "main(sys.argv[1:])"
    )
    out = scans.parent / "out"
    assert subprocess.run([sys.executable, "-c", program, "run", "acs", scans, "--output_dir", out]).returncode == -9
    assert [path.name for path in out.glob("*/*")] == ["unfinished"]
    run(scans)
    assert sorted(path.name for path in out.iterdir()) == ["a", "a_npy", "c", "index.html"]


@pytest.mark.slow
def test_two_processes_do_each_scan_once(scans):
    (scans / "d.h5").write_text("not HDF5")
    out = scans.parent / "out"
    done = run_bundle("inference.json", "--input", scans, "--output_dir", out, launcher=TWO_PROCESSES)
    assert done.returncode != 0
    assert done.stdout.count("image: ") == 3
    assert "4 scans: 3 reconstructed, 0 already up to date, 1 failed" in done.stdout
    assert "d.h5: cannot be read" in done.stderr
    for name, file in {"a": "a.cfl", "a_npy": "a.npy", "c": "c.yaml"}.items():
        assert error(read_nifti(out / name / "image.nii.gz"), reconstruct(scans / file).image) < 1e-4


@pytest.mark.slow
def test_all_else_in_the_folder_is_done_or_named(scans, capsys):
    for name in ("described", "two", "empty"):
        (scans / name).mkdir()
    describe(scans / "described", KSPACE)
    for name in ("two/x.npy", "two/y.npy"):
        np.save(scans / name, KSPACE)
    for name in ("notes.txt", "P12345.7", "Thumbs.db", "._a.npy", "empty/settings.json"):
        (scans / name).write_text("{")
    run(scans)
    assert sorted(path.name for path in (scans.parent / "out").iterdir()) == [
        "a",
        "a_npy",
        "c",
        "described",
        "index.html",
    ]
    capsys.readouterr()
    (scans.parent / "out").rename(scans / "out")
    main(["inspect", str(scans)])
    passed = re.findall(r"Passed over (.*?): it is (\w+ \w+ \w+)", capsys.readouterr().out)
    assert dict(passed) == {
        "P12345.7": "GE raw data",
        "empty": "a folder whose",
        "notes.txt": "of no known",
        "two": "a folder with",
    }


def test_a_macs_hidden_files_do_not_make_two_scans_of_one(tmp_path, capsys):
    folder = write_nikon(tmp_path / "part", LAB.subset(slice(0, None, 9)), NIKON.replace("=4.0", "=36")).parent
    for file in list(folder.iterdir()):
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\x16\7")
    assert list(ScanFiles(tmp_path)) == [folder]
    main(["inspect", str(folder)])
    assert "views: {declared: 90, found: 11, missing: 79, used: 11}" in capsys.readouterr().out


@pytest.mark.parametrize("second", ["a.npy", "a.cfl"])
@pytest.mark.slow
def test_a_run_that_arrives_while_another_writes_spoils_nothing(scans, monkeypatch, second):
    scan, write, late = load_scan(scans / "a.npy"), results.stream_nifti, []
    result, out = reconstruct(scan, method="zero_filled"), scans.parent / "out"

    def save(name):
        record = make_record(scans / name, scan, result, {"name": "acs", "version": "0"}, {}, {})
        return results.ResultFolders(out).save(out / "a", scans / name, result, record)

    def write_slowly(*arguments):
        if not late:
            late.append(None)
            late.append(other.submit(save, second))
            wait(late[1:], timeout=0.3)
        write(*arguments)

    monkeypatch.setattr(results, "render_report", lambda *_: "")
    monkeypatch.setattr(results, "stream_nifti", write_slowly)
    with ThreadPoolExecutor(1) as other:
        folders = {save("a.npy"): "a.npy", late[1].result(): second}
    assert (
        {folder.name for folder in folders}
        == {path.name for path in out.iterdir()}
        == {"a", second.replace(".npy", "").replace(".", "_")}
    )
    for folder, name in folders.items():
        assert results.ResultFolders(out).finished(folder)["input"] == str(scans / name)


def test_ctrl_c_is_one_line(scans, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(batch, "content_hash", interrupt)
    with pytest.raises(SystemExit, match="130"):
        run(scans)
    assert capsys.readouterr().err == "interrupted\n"
