"""Virtual lesions in a scan's own measurements."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from helpers import describe, error, full_kspace, read_nifti
from hybrid_recon import InputError, SettingError, load_scan, reconstruct
from hybrid_recon.app.cli import main
from hybrid_recon.evaluation.probe import Probe
from reports import result_of
from subjects import SCANNER, SUBJECTS, for_each
from xray_helpers import describe_ct, exact_sinogram, voxelised


@for_each()
@pytest.mark.slow
def test_a_large_lesion_shows_and_the_image_stays_the_same(tmp_path, subject):
    scan = load_scan(subject.write(tmp_path)[0])
    middle = scan.grid.position_of(np.array(scan.grid.shape) // 2).tolist()
    rival = {"baseline": "zero_filled"} if subject.kind == "mri_dynamic" else {}
    plain, probed = subject.run(scan), subject.run(scan, probe_at=middle, probe_mm=7 * scan.grid.voxel_mm[0], **rival)
    (lesion,) = probed.probe["lesions"]
    assert lesion["position_mm"] == pytest.approx(middle)
    assert lesion["kept"] != lesion["baseline_kept"]
    assert [lesion["kept"], lesion["baseline_kept"]] == pytest.approx([0.85, 0.85], abs=0.25)
    assert plain.probe is None
    assert error(probed.image, plain.image) < 1e-3


@pytest.mark.slow
def test_it_agrees_with_a_lesion_in_the_object(tmp_path):
    """That one is projected exactly, and a soft FBP loses much of it."""
    rod, images = [((4.8, -3.2, 0), (2.4, 2.4, 1e3), 0.002)], []
    for sinogram in (exact_sinogram(SCANNER), exact_sinogram(SCANNER) + exact_sinogram(SCANNER, rod)):
        path = describe_ct(tmp_path, SCANNER, sinogram.astype(np.float32), None, water_per_mm=0.02)
        images.append(reconstruct(path, "deep_ir", method="fbp", cutoff=0.6).image)
    change = torch.as_tensor(voxelised(SCANNER, rod)) * 1000 / 0.02
    real = float(((images[1] - images[0]) * change).sum() / change.square().sum())
    options = {"probe_at": [4.8, -3.2, 0], "probe_mm": 4.8, "probe_contrast": 100}
    probe = reconstruct(path, "deep_ir", method="fbp", cutoff=0.6, **options).probe
    assert real < 0.7
    assert probe["lesions"][0]["kept"] == pytest.approx(real, abs=0.1)
    assert probe["sentences"][0].startswith(
        f"A 4.8 mm lesion of 100 HU here keeps {probe['lesions'][0]['kept']:.0%} of"
    )


@pytest.mark.slow
def test_by_default_lesions_of_three_sizes_are_spread_over_the_tissue(tmp_path, capsys):
    path = describe(tmp_path, full_kspace((160, 160), 1))
    main(["run", "acs", str(path), "--output_dir", str(tmp_path), "--method", "zero_filled", "--probe"])
    probe = json.loads((tmp_path / "scan" / "report.json").read_text())["probe"]
    image = read_nifti(tmp_path / "scan" / "image.nii.gz")
    assert {lesion["size_mm"] for lesion in probe["lesions"]} == {3, 5, 9}
    assert all(image[*lesion["voxel"][::-1]] > 0.05 * image.max() for lesion in probe["lesions"])
    assert np.median([lesion["kept"] for lesion in probe["lesions"]]) == pytest.approx(1, abs=0.02)
    assert probe["sentences"][1].replace("_", " ") in (tmp_path / "scan" / "report.html").read_text("utf-8")
    assert probe["sentences"][1] in capsys.readouterr().out


@pytest.mark.parametrize("units", ["HU", "1/mm"])
def test_in_ct_each_lesion_lies_wholly_in_soft_tissue(units):
    """A brain in a skull and a thin scalp, which the lattice's outer points fall on."""
    y, x = np.ogrid[-80:80, -80:80]
    radius = np.hypot(x, y)[None]
    water = torch.tensor(np.select([radius < 56, radius < 63, radius < 67], [1, 2, 1]), dtype=torch.float32)
    result = result_of(image := 1000 * water - 1000 if units == "HU" else 0.02 * water, (1, 1, 1), units)
    scan = SimpleNamespace(kind="ct", image=image, with_added=lambda change: SimpleNamespace(image=image + change[0]))
    lesions = Probe(True, "b", {"b": len})(scan, result, lambda each: each.image, lambda each: each.image)["lesions"]
    assert {lesion["size_mm"] for lesion in lesions} == {3, 5, 9}
    assert max(radius[*lesion["voxel"][::-1]] + lesion["size_mm"] / 2 for lesion in lesions) < 56


def test_a_thinned_pet_scan_keeps_the_same_counts(tmp_path):
    scan = load_scan(SUBJECTS["hyper_dpr"].write(tmp_path)[0])
    change = torch.zeros(1, *scan.grid.shape[::-1])
    change[..., 8:11, 10:13] = 0.02
    added = scan.with_added(change).thinned(0.3).counts - scan.thinned(0.3).counts
    assert error(added, 0.3 * scan.operator(change[0])) < 1e-3
    with pytest.raises(SettingError, match="positive"):
        scan.with_added(-change)


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"probe": "maybe"}, SettingError, "true or false"),
        ({"probe_at": [1, 2]}, SettingError, r"\[x, y, z\]"),
        ({"probe_mm": 0}, SettingError, "probe_mm"),
        ({"probe_contrast": 0}, SettingError, "not be 0"),
        ({"probe_at": [0, 900, 0]}, InputError, "its middle is at"),
    ],
)
def test_bad_options(tmp_path, options, kind, cause):
    with pytest.raises(kind, match=cause):
        reconstruct(SUBJECTS["acs"].write(tmp_path)[0], method="zero_filled", **options)
