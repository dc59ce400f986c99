"""What real files do, through every bundle."""

import json
import re
import shutil
import zipfile

import itk
import numpy as np
import pytest
import torch
import yaml

from helpers import full_kspace, mrd_header, read_nifti, rss, write_mrd
from hybrid_recon import load_scan
from hybrid_recon.app.cli import main
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.formats.images import write_nifti
from mri_helpers import AXIAL, GOLDEN, ORIENTATIONS, readouts, spokes, truth
from subjects import FRAMES, SUBJECTS, for_each, guide_of


def run(subject, source, out, *more):
    settings = [word for key, value in subject.options.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    main(["run", subject.bundle, *map(str, (source, "--output_dir", out, *settings, *more))])


def values_at(folder, points):
    """Of the first frame, as ITK places the NIfTI file and the DICOM series, at LPS points."""
    first = min(file.parent for file in (folder / "dicom").rglob("*.dcm"))
    names = itk.GDCMSeriesFileNames.New(Directory=str(first))
    files = list(names.GetFileNames(names.GetSeriesUIDs()[0]))
    for image in (itk.imread(str(folder / "image.nii.gz")), itk.imread(files if len(files) > 1 else files[0], itk.F)):
        voxels, rest = itk.array_from_image(image), [0.0] * (image.ndim - 3)
        indices = (image.TransformPhysicalPointToIndex([*map(float, point), *rest]) for point in points)
        yield np.array([voxels[tuple(index)[::-1]] for index in indices])


def assert_unmirrored(folder, wanted, place, tolerance):
    """`place` takes (x, y) of the true image's pixels to LPS."""
    y, x = np.nonzero(wanted > 0.3 * wanted.max())
    for found in values_at(folder, [place(*pixel) for pixel in zip(x, y, strict=True)]):
        assert np.linalg.norm(found - wanted[y, x]) < tolerance * np.linalg.norm(wanted[y, x])


@for_each()
@pytest.mark.slow
def test_a_described_object_stays_unmirrored_in_nifti_and_dicom(tmp_path, subject):
    path, wanted = subject.write(tmp_path)
    run(subject, path, tmp_path, "--output_format", "dicom")
    (nx, ny, _), (dx, dy, _) = (grid := load_scan(path).grid).shape, grid.voxel_mm

    def place(x, y):
        return (x - (nx - 1) / 2) * dx, (y - (ny - 1) / 2) * dy, 0

    assert_unmirrored(tmp_path / "scan", wanted[0], place, subject.tolerance)


@for_each("mri", "mri_dynamic", "mri_radial")
@pytest.mark.parametrize("name", ["RAS", "LAS", "oblique"])
@pytest.mark.slow
def test_a_scanners_orientation_is_kept(tmp_path, subject, name):
    axes, centre, kspace = ORIENTATIONS[name], np.array([10, -20, 30]), full_kspace((48, 48), 4)
    fields = {"position": centre, **dict(zip(AXIAL, axes.T, strict=True))}
    xml, wanted = mrd_header((48, 48, 1)), rss(kspace)
    if subject.kind == "mri_radial":
        kspace, wanted = spokes(GOLDEN), truth()[0]
        xml = mrd_header((96, 89, 1), (192, 96, 5), (48, 48, 1), (96, 96, 5), trajectory="goldenangle")
    frames = range(FRAMES if subject.kind == "mri_dynamic" else 1)
    path = write_mrd(tmp_path, xml, *(readouts(kspace, fields=fields, repetition=frame) for frame in frames))
    np.save(tmp_path / "guide.npy", guide_of(kspace))
    run(
        subject,
        path,
        tmp_path,
        "--output_format",
        "dicom",
        *["--guide", tmp_path / "guide.npy"] * (subject.bundle == "dcnwpdc"),
    )
    assert_unmirrored(
        tmp_path / "scan", wanted, lambda x, y: centre + axes @ [2 * x - 48, 2 * y - 48, 0], subject.tolerance
    )


@for_each()
@pytest.mark.slow
def test_weights_saved_on_a_gpu(tmp_path, subject):
    shipped = (
        bundle_root(subject.bundle) / "models" / ("model_radial.pt" if subject.kind == "mri_radial" else "model.pt")
    )
    with zipfile.ZipFile(shipped) as source, zipfile.ZipFile(tmp_path / "gpu.pt", "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            if name.endswith("data.pkl"):
                assert b"X\x03\x00\x00\x00cpu" in content
                content = content.replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:0")
            copy.writestr(name, content)
    path, method = subject.write(tmp_path)[0], {"method": "supervised"} if subject.kind == "mri_dynamic" else {}
    assert torch.allclose(
        subject.run(path, weights=tmp_path / "gpu.pt", **method).image, subject.run(path, **method).image, atol=1e-5
    )


@for_each()
@pytest.mark.slow
def test_a_description_reads_however_it_was_saved(tmp_path, subject):
    (tmp_path / "raw").mkdir()
    path, _ = subject.write(tmp_path / "raw")
    clean, text = load_scan(path), path.read_text().replace(" scan-", " raw/scan-")
    spellings = [
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        text.upper().replace("/", "\\").encode(),
        text.replace("100000\n", "1e5\n").replace("2000\n", "2e3\n").replace("format: 1", "format: 1e0").encode(),
    ]
    for spelling in spellings:
        (tmp_path / "scan.yaml").write_bytes(spelling)
        scan = load_scan(tmp_path / "scan.yaml")
        assert scan.summary() == clean.summary()
        assert torch.equal(scan.data, clean.data)


@for_each()
@pytest.mark.slow
def test_odd_names_are_found_kept_apart_and_stay_text(tmp_path, subject):
    (scans := tmp_path / "a b, é#1").mkdir()
    path, wanted = subject.write(scans)
    name = "$=1+1,{{7}} <img src=x onerror=alert(1)> é#"
    (scans / "123.JSON").write_text(json.dumps(yaml.safe_load(path.read_text())))
    shutil.copy(path, scans / "123.yml")
    path.rename(scans / f"{name}.yaml")
    run(subject, scans, out := tmp_path / "out")
    assert sorted(path.name for path in out.iterdir()) == [name, "123", "123_yml", "index.html"]
    assert all(
        subject.error(read_nifti(folder / "image.nii.gz"), wanted) < subject.tolerance for folder in out.glob("*/")
    )
    page = (out / name / "report.html").read_text("utf-8")
    assert "<img src=x" not in page
    assert "{{7}} &lt;img src=x" in page


@for_each()
@pytest.mark.parametrize("fault", ["truncated", "impossible", "image", "modality"])
@pytest.mark.slow
def test_a_bad_file_gets_one_line(tmp_path, subject, fault):
    other = SUBJECTS["deep_ir" if subject.kind == "pet" else "hyper_dpr"]
    path, data = (other if fault == "modality" else subject).write(tmp_path)[0], tmp_path / "scan-data.npy"
    if fault == "truncated":
        data.write_bytes(data.read_bytes()[:-100])
    elif fault == "impossible":
        with data.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": (10**5,) * 3})
    elif fault == "image":
        write_nifti(path := tmp_path / "scan.nii.gz", np.ones((2, 8, 8)), np.eye(4))
    cause = {
        "truncated": "scan-data.npy: is truncated",
        "impossible": "scan-data.npy: declares a size",
        "image": "is an image, not raw data.*hybrid-recon simulate",
        "modality": f"use the bundle .*{other.bundle}",
    }[fault]
    with pytest.raises(SystemExit) as stop:
        run(subject, path, tmp_path / "out")
    assert re.fullmatch(f"error: {re.escape(str(path))}: .*{cause}.*", str(stop.value))
    assert not (tmp_path / "out").exists()
