"""The wheel, the zoo's archives and the MONAI Deploy application."""

import hashlib
import json
import os
import subprocess
import sys
import tomllib
import zipfile
from importlib import import_module, metadata
from pathlib import Path

import monai.bundle
import numpy as np
import pydicom
import pytest
import torch
from packaging.requirements import Requirement

from helpers import ROOT, describe, error, full_kspace, read_nifti, rss
from hybrid_recon import reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.engine.bundles import available_bundles, bundle_metadata, make_importable
from scripts.release import build_zoo

NAMES = ["acs", "dcnwpdc", "deep_ir", "dip_multitasking", "dir_pcct", "hyper_dpr", "pd_unet"]
DEPLOY = ROOT / ".venv" / "deploy"
needs_deploy = pytest.mark.skipif(
    not (DEPLOY / ".installed").exists(), reason="the Deploy SDK is absent; `make deploy-env`"
)


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    build_zoo.main([str(folder := tmp_path_factory.mktemp("zoo"))])
    return folder


def entry(zoo, name):
    return json.loads((zoo / "model_info.json").read_text())[
        f"{name}_v{bundle_metadata(available_bundles()[name])['version']}"
    ]


def download(zoo, name, folder):
    monai.bundle.download(name, bundle_dir=folder, url=entry(zoo, name)["source"], progress=False)
    return folder / name


def python_with_only(packages, folder, *more_paths):
    """The start of a command, and its environment, that can import those distributions and what they require."""
    folder.mkdir()
    waiting, seen = list(packages), set()
    while waiting:
        distribution = metadata.distribution(waiting.pop())
        if distribution.name not in seen:
            seen.add(distribution.name)
            requirements = map(Requirement, distribution.requires or ())
            waiting += [each.name for each in requirements if not each.marker or each.marker.evaluate({"extra": ""})]
            for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
                if not (folder / top).exists():
                    (folder / top).symlink_to(distribution.locate_file(top))
    return [sys.executable, "-S"], os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, *more_paths)))}


def declared(name):
    return ["monai", "torch", "numpy", *bundle_metadata(available_bundles()[name])["required_packages_version"]]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_an_archive_through_monais_download_load_and_export(zoo, tmp_path, name):
    archive = zoo / entry(zoo, name)["source"].rsplit("/", 1)[1]
    assert hashlib.sha1(archive.read_bytes()).hexdigest() == entry(zoo, name)["checksum"]
    assert all(
        file.file_size < 25e6 and file.filename.startswith(f"{name}/") for file in zipfile.ZipFile(archive).filelist
    )
    root = download(zoo, name, tmp_path)
    assert all((root / file).is_file() for file in ("LICENSE", "docs/README.md", "hybrid_recon/__init__.py"))
    assert bundle_metadata(root)["version"] in bundle_metadata(root)["changelog"]

    make_importable(available_bundles()[name])
    import_module(f"{name}_bundle")  # Otherwise the archive's copy would stay imported for the other tests.
    paths = list(sys.path)
    try:
        network = monai.bundle.load(name, bundle_dir=tmp_path, workflow_type="inference", source="github", device="cpu")
    finally:
        sys.path[:] = paths
    weights = torch.load(root / "models" / "model.pt", weights_only=True)
    assert all(torch.equal(tensor, network.state_dict()[key]) for key, tensor in weights.items())

    files = {
        "meta_file": "configs/metadata.json",
        "config_file": "configs/inference.json",
        "ckpt_file": "models/model.pt",
    }
    monai.bundle.ckpt_export(
        "network_def", str(tmp_path / "model.ts"), **{key: str(root / file) for key, file in files.items()}
    )
    image = bundle_metadata(root)["network_data_format"]["inputs"]["image"]
    inputs = torch.rand(1, image["num_channels"], *[16] * len(image["spatial_shape"]))
    with torch.no_grad():
        assert error(torch.jit.load(tmp_path / "model.ts")(inputs), network.eval()(inputs)) < 1e-4


@pytest.mark.slow
def test_an_archive_runs_with_only_its_declared_packages(zoo, tmp_path):
    root = download(zoo, "acs", tmp_path)
    python, environment = python_with_only(declared("acs"), tmp_path / "packages")
    assert subprocess.run([*python, "-c", "import hybrid_recon"], env=environment, capture_output=True).returncode
    command = [*python, "-m", "monai.bundle", "run", "--config_file", root / "configs" / "inference.json"]
    done = subprocess.run(
        [*command, "--output_format", "dicom"], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out" / "example" / "dicom" / "0000.dcm").is_file()

    config = (root / "configs" / "inference.json").read_text()
    assert "stack" not in config
    (tmp_path / "mine.json").write_text(config.replace('"method": "acs"', '"method": "zero_filled"'))
    command[-1:] = "mine.json", "--bundle_root", "acs", "--meta_file", root / "configs" / "metadata.json"
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out" / "example" / "report.json").read_text())["settings"]["method"] == "zero_filled"


@pytest.mark.slow
def test_export_never_replaces_another_build(tmp_path, capsys):
    main(["export", "acs", str(tmp_path)])
    main(["export", "acs", str(tmp_path)])
    Path(capsys.readouterr().out.splitlines()[0]).write_text("another")
    with pytest.raises(SystemExit, match="would be overwritten"):
        main(["export", "acs", str(tmp_path)])


@pytest.mark.slow
def test_the_wheel_has_every_bundle_with_its_weights(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    for name, root in available_bundles().items():
        for weights in (root / "models").iterdir():
            assert (
                site / "hybrid_recon" / "_bundles" / name / "models" / weights.name
            ).read_bytes() == weights.read_bytes()
    python, environment = python_with_only(declared("acs"), tmp_path / "packages", site)
    command = [*python, "-c", "from hybrid_recon.app.cli import main; main(['list']); main(['export', 'acs', '.'])"]
    printed = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert printed.count(f"folder: {site}") == len(NAMES)
    assert "acs/docs/manual/running.md" in zipfile.ZipFile(next(tmp_path.glob("acs_v*.zip"))).namelist()


@pytest.mark.slow
def test_all_seven_run_in_one_process(tmp_path, capsys):
    assert list(available_bundles()) == NAMES
    lighter = {"dip_multitasking": {"iterations": 20}, "dcnwpdc": {"register": False}}
    lighter |= {"deep_ir": {"ensemble": 1}, "dir_pcct": {"ensemble": 1, "texture": False}}
    for name in NAMES:
        main(["simulate", name, str(tmp_path / name)])
        result = reconstruct(tmp_path / name / "scan.yaml", name, **lighter.get(name, {}))
        truth = read_nifti(tmp_path / name / "truth.nii.gz")
        assert error(result.image, truth) < error(result.plain, truth), name


def test_the_deploy_requirements_cover_the_library_and_every_reader():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = project["optional-dependencies"]
    extras = [each for name in optional.keys() - {"dev", "gpu"} for each in optional[name]]
    lines = (ROOT / "scripts" / "deploy_app" / "requirements.txt").read_text().splitlines()
    pinned = dict(line.split("==") for line in lines if not line.startswith("#"))
    for needed in map(Requirement, project["dependencies"] + extras):
        assert needed.name == "llvmlite" or pinned[needed.name] in needed.specifier, needed  # Numba pins that.


@needs_deploy
@pytest.mark.slow
def test_the_operator_chains_to_a_network_and_the_sdks_writer(tmp_path):
    (scans := tmp_path / "scans").mkdir()
    kspace = np.stack([full_kspace((32, 24), 4, seed=seed) for seed in range(3)])
    kspace /= rss(kspace[0]).max()
    describe(scans, kspace, axes := ("slice", "coil", "ky", "kx"), name="good")
    describe(scans, kspace * (1 - 2 * (np.arange(32) % 4 == 1))[:, None], axes, name="failing")
    (scans / "bad.h5").write_text("not HDF5")
    command = [
        DEPLOY / "bin" / "python",
        ROOT / "tests" / "support" / "deploy_chain.py",
        scans,
        out := tmp_path / "out",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "failing failed its fidelity check" in done.stderr
    (written,) = map(pydicom.dcmread, (out / "segmentations").iterdir())
    slices = {file.SOPInstanceUID: file for file in map(pydicom.dcmread, (out / "good" / "dicom").iterdir())}
    assert len(written.pixel_array) == len(slices) == 3
    for marked, frame in zip(written.pixel_array, written.PerFrameFunctionalGroupsSequence, strict=True):
        source = slices[frame.DerivationImageSequence[0].SourceImageSequence[0].ReferencedSOPInstanceUID]
        assert 0.1 < marked.mean() < 0.9
        assert (marked == (rss(kspace[source.InstanceNumber - 1]) > 0.3)).mean() > 0.995


@needs_deploy
@pytest.mark.slow
def test_the_deploy_application(tmp_path):
    (scans := tmp_path / "scans").mkdir()
    describe(scans, kspace := full_kspace((32, 24), 4), name="good")
    (scans / "bad.h5").write_text("not HDF5")
    command = [
        DEPLOY / "bin" / "python",
        ROOT / "scripts" / "deploy_app",
        "--input",
        scans,
        "--output",
        tmp_path / "out",
    ]
    done = subprocess.run(
        command, env=os.environ | {"HYBRID_RECON_BUNDLE": "acs"}, cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, "1 of 2 scans failed" in done.stderr) == (1, True), done.stderr
    file = pydicom.dcmread(tmp_path / "out" / "good" / "dicom" / "0000.dcm")
    assert error(file.pixel_array * file.RescaleSlope, rss(kspace)) < 1e-3
    assert (tmp_path / "out" / "good" / "report.html").is_file()
