"""Each tutorial, followed as it is written."""

import json

import pytest

from helpers import error, read_nifti
from scripts.manual.tutorials import TUTORIALS, follow


def verdict(folder):
    return json.loads((folder / "report.json").read_text())["fidelity"]["verdict"]


def mri(out, names):
    zero_filled, sensed, learned = (result.image.numpy() for result in names["results"])
    assert verdict(out / "mri" / "meas") == "pass"
    assert error(sensed, learned) < 0.7 * error(zero_filled, learned)


def ct(out, names):
    report = json.loads((out / "ct" / "final" / "scan" / "report.json").read_text())
    assert report["scan"]["column_offset_mm"] == pytest.approx(0.17, abs=0.015)
    assert error(names["first"], names["final"]) < 0.4


def pet(out, names):
    assert names["background"].mean() == pytest.approx(1, abs=0.05)
    assert error(read_nifti(out / "pet" / "scan" / "suv.nii.gz"), names["dpr"].numpy()) < 1e-4


def training(out, names):
    assert len(names["rows"]) == 8
    assert (out / "training" / "scores" / "lesions.md").exists()


def method(out, names):
    for name, result in names["results"].items():
        image, plain, truth = (
            1000 * (name == "ct") + each
            for each in (result.image, result.plain, read_nifti(out / name / "truth.nii.gz"))
        )
        assert error(image, truth) < 0.95 * error(plain, truth), name
    for name, folder in {"mri": "scan", "pet": "scan_yaml"}.items():
        assert error(read_nifti(out / "served" / folder / "image.nii.gz"), names["results"][name].image) < 1e-3
        assert json.loads((out / "served" / folder / "report.json").read_text())["bundle"] == "pnp"


@pytest.mark.slow
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_it_does_what_it_says(tutorial, tmp_path):
    checks = {check.__name__: check for check in (mri, ct, pet, training, method)}
    checks[tutorial.stem](tmp_path / "out", follow(tutorial, tmp_path))
    assert (tmp_path / "out" / tutorial.with_suffix(".png").name).exists()
