"""Folders of scans: running again, being killed, and sharing among processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import TWO_PROCESSES, describe, error, full_kspace, line_mask, read_nifti, run_bundle
from hybrid_recon import reconstruct
from hybrid_recon.app.cli import main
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
