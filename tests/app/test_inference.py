"""`inference.json` and the `hybrid-recon` command, as users run them."""

import json
import subprocess
import sys

import monai.bundle
import nibabel
import numpy as np
import pytest

from helpers import ACS, describe, error, full_kspace, line_mask, read_nifti, rss, run_bundle
from hybrid_recon import HybridReconError, reconstruct
from hybrid_recon.app import results
from hybrid_recon.app.cli import main
from hybrid_recon.formats.cfl import write_cfl

KSPACE = full_kspace((32, 24), 4)
CONFIG = str(ACS / "configs" / "inference.json")


def run(*arguments):
    main(["run", "acs", *map(str, arguments)])


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
def test_the_example_runs_from_any_folder(tmp_path, capsys):
    done = run_bundle("inference.json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "100%" in done.stdout
    folder = tmp_path / "out" / "example"
    assert listing(folder) == ["image.nii.gz", "report.html", "report.json"]
    assert nibabel.load(folder / "image.nii.gz").get_data_dtype() == np.float32

    main(["simulate", "acs", str(tmp_path / "example")])
    image, description = read_nifti(folder / "image.nii.gz"), capsys.readouterr().out.strip()
    result = reconstruct(description)
    assert error(image, result.image) < 1e-4
    truth = read_nifti(tmp_path / "example" / "truth.nii.gz")
    assert error(image, truth) < 0.4 * error(result.plain, truth)
    with pytest.raises(SystemExit, match="would be overwritten"):
        main(["simulate", "acs", str(tmp_path / "example")])


def test_the_reports(tmp_path):
    kspace = KSPACE * line_mask((32, 24), centre=8)
    kspace[0, 0, 0] = np.nan
    run(describe(tmp_path, kspace, name="<b>&"), "--output_dir", tmp_path, "--set", "prior_weight=2.5")
    record = json.loads((tmp_path / "<b>&" / "report.json").read_text())
    assert (record["format"], record["bundle"], record["scan"]["coils"]) == (1, "acs", 4)
    assert (record["settings"]["method"], record["settings"]["prior_weight"]) == ("acs", 2.5)
    assert 0 < record["diagnostics"]["relative_residual"] < 0.2
    page = (tmp_path / "<b>&" / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png;base64,') == page.count("src=") == 4
    assert "<b>" not in page
    for text in ("&lt;b&gt;&amp;", record["warnings"][0], record["versions"]["torch"], "prior weight", "reading"):
        assert text in page


@pytest.mark.parametrize(("name", "output"), [("2024.10", "a,b"), ("$a #1 é", "123")])
@pytest.mark.slow
def test_names_that_monai_would_parse(tmp_path, name, output):
    (tmp_path / name).mkdir()
    np.save(tmp_path / name / f"{name}.npy", KSPACE)
    done = run_bundle("inference.json", "--input", name, f"--output_dir={output}", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert error(read_nifti(tmp_path / output / name / "image.nii.gz")[0], rss(KSPACE)) < 1e-5


@pytest.mark.slow
def test_bad_input_gets_one_line_and_no_output(tmp_path):
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    done = run_bundle("inference.json", "--input", "cut.h5", cwd=tmp_path)
    assert done.returncode == 1
    # Before any config runs, MONAI warns that configs can execute code.
    lines = [line for line in done.stderr.splitlines() if not line.startswith("parsing config_file")]
    assert len(lines) == 1
    assert lines[0].startswith("error: cut.h5: cannot be read as HDF5")
    assert listing(tmp_path) == ["cut.h5"]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ({"inptu": "scan.h5"}, "unknown option 'inptu'; did you mean 'input'"),
        ({"method": "sense"}, "unknown method 'sense'"),
        ({"weights": "gone.pt"}, "gone.pt: no such file"),
        ({"output_format": "png"}, "choose from nifti"),
        ({"model": "modl"}, "do not fit the configured network, MoDL"),
    ],
)
def test_bad_overrides_are_typed_errors_in_python(tmp_path, override, cause):
    with pytest.raises(HybridReconError, match=cause):
        monai.bundle.run(config_file=CONFIG, output_dir=tmp_path, **override)
    assert not listing(tmp_path)


@pytest.mark.slow
def test_a_folder_with_shared_stems_and_a_bad_scan(tmp_path, capsys):
    scans, out = tmp_path / "scans", tmp_path / "out"
    scans.mkdir()
    write_cfl(scans / "a", KSPACE.T[:, :, None])
    np.save(scans / "a.npy", 2 * KSPACE)
    describe(scans, 3 * KSPACE, name="c")
    (scans / "b.h5").write_text("not HDF5")
    (scans / "notes.txt").write_text("not a scan")
    (scans / "protocol.json").write_text('{"EchoTime": 0.1}')
    for _ in range(2):
        with pytest.raises(SystemExit, match="1 of 4 scans failed"):
            run(scans, "--output_dir", out)
        assert "b.h5" in capsys.readouterr().err
        assert listing(out) == ["a", "a_npy", "c", "index.html"]
        for gain, name in enumerate(listing(out)[:-1], 1):
            assert error(read_nifti(out / name / "image.nii.gz")[0], gain * rss(KSPACE)) < 1e-5


@pytest.mark.slow
def test_another_inputs_result_and_the_users_files_are_never_overwritten(tmp_path):
    out = tmp_path / "out"
    for gain, patient in enumerate(("first", "second"), 1):
        (tmp_path / patient).mkdir()
        run(describe(tmp_path / patient, gain * KSPACE), "--output_dir", out)
    (out / "scan" / "notes.txt").write_text("mine")
    run(tmp_path / "first" / "scan.yaml", "--output_dir", out, "--method", "zero_filled")
    assert listing(out) == ["scan", "scan_yaml"]
    assert error(read_nifti(out / "scan_yaml" / "image.nii.gz"), 2 * read_nifti(out / "scan" / "image.nii.gz")) < 1e-5
    assert (out / "scan" / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_no_partial_output(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "render_report", fail)
    with pytest.raises(SystemExit, match="No space left"):
        run(describe(tmp_path, KSPACE), "--output_dir", tmp_path / "out")
    assert not listing(tmp_path / "out")


def test_list_and_inspect(tmp_path, capsys):
    main(["list"])
    assert "methods: acs, zero_filled, parallel_imaging" in capsys.readouterr().out
    main(["inspect", str(describe(tmp_path, KSPACE * line_mask((32, 24), centre=0)))])
    assert "matrix: [24, 32, 1]\ncoils: 4\nframes: 1\nacceleration: 2.0\n" in capsys.readouterr().out


@pytest.mark.slow
def test_a_command_imports_only_what_it_uses(tmp_path):
    program = (
        "import sys; from hybrid_recon.app.cli import main\n"
        "main(['list']); assert 'torch' not in sys.modules\n"
        "sys.argv[1:] = 'run', 'acs', sys.argv[1]; main()\n"
        "unused = 'itk', 'skimage', 'finufft', 'matplotlib.pyplot', 'hybrid_recon.operators.xray.projector'\n"
        "assert not sys.modules.keys() & unused, sys.modules.keys() & unused\n"
        "from hybrid_recon.engine.bundles import available_bundles; from hybrid_recon.engine.config import build\n"
        "for root in available_bundles().values(): build(root, 'evaluator', {})\n"
        "assert 'torchio' not in sys.modules"
    )
    command = [sys.executable, "-c", program, describe(tmp_path, KSPACE)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
