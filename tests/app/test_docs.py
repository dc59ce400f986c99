"""The manual against the tree."""

import ast
import doctest
import importlib
import json
import re
import sys
import tomllib
from types import ModuleType

import numpy as np
import pytest
import torch

from acs_bundle import methods
from helpers import ROOT, describe, error, full_kspace, read_nifti, rss
from hybrid_recon import reconstruct
from hybrid_recon.app import api
from hybrid_recon.app.cli import main
from hybrid_recon.engine.bundles import available_bundles
from hybrid_recon.formats import readers
from hybrid_recon.formats.table import Format
from hybrid_recon.operators import linear
from scripts.manual.tables import OPTIONS, PAGES, SECTIONS, filled, meanings, options_of
from scripts.results.page import render_page
from scripts.results.studies import STUDIES

FIGURES = json.loads((ROOT / "docs" / "results.json").read_text("utf-8"))


def test_the_results_page_is_made_from_the_figures_of_every_study():
    assert FIGURES.keys() == STUDIES.keys()
    assert render_page(FIGURES) == (ROOT / "docs" / "results.md").read_text("utf-8")
    assert "| 60 min |" in render_page(FIGURES | {"speed.dip.paper": FIGURES["speed.dip.paper"] | {"seconds": 3600}})


def test_the_tables_are_those_of_the_code():
    texts = {page: page.read_text("utf-8") for page in PAGES}
    assert [page for page, text in texts.items() if filled(text, FIGURES) != text] == []
    assert all(f"<!--keys:{name}-->" in "".join(texts.values()) for name in SECTIONS)


def test_every_key_of_a_description_is_explained():
    explained = {
        prefix + name
        for each in SECTIONS.values()
        for prefix, owner in each
        for names, _ in meanings(owner)
        for name in names
    }
    declared = {prefix + name for each in SECTIONS.values() for prefix, owner in each for name in owner.model_fields}
    assert declared - explained == {"image", "binary", "trajectory", "gates", "corrections"}  # which are sections
    assert explained <= declared


@pytest.mark.parametrize("bundle", available_bundles())
def test_every_option_is_explained(bundle):
    own, *shared = ({key for keys in OPTIONS[group] for key in keys.split(", ")} for group in (bundle, "all", "slabs"))
    assert own <= options_of(bundle).keys() <= own.union(*shared)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for path in re.findall(r"\b(?:scripts|bundles|tests)/[\w/]+\.\w+", text):
        assert (ROOT / path).exists(), path


def code_under(heading):
    """The fenced blocks of a section of the page on extending."""
    section = (ROOT / "docs" / "extending.md").read_text("utf-8").partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"(?s)```\w+\n(.*?)```", section)


def test_a_format_is_one_module_and_one_line(tmp_path, monkeypatch):
    source, line = code_under("Add a file format")
    exec(source, vars(module := ModuleType("hybrid_recon.mri.io.tensor")))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(readers, "FORMATS", [*readers.FORMATS, eval(line, {"Format": Format})])
    torch.save(torch.from_numpy(kspace := full_kspace((32, 24), 4)), tmp_path / "good.kspace")
    (tmp_path / "bad.kspace").write_text("not a tensor")
    with pytest.raises(SystemExit, match="1 of 2 scans failed"):
        main(["run", "acs", str(tmp_path), "--output_dir", str(tmp_path / "out")])
    assert error(read_nifti(tmp_path / "out" / "good" / "image.nii.gz")[0], rss(kspace)) < 1e-5


def test_a_method_is_one_function_and_one_line(tmp_path, monkeypatch):
    source, line = code_under("Add a method")
    exec(source, scope := dict(vars(methods)))
    monkeypatch.setattr(methods, "adjoint", scope["adjoint"], raising=False)
    added = {"methods#adjoint": json.loads(f"{{{line}}}")["adjoint"], "method": "adjoint"}
    result = reconstruct(describe(tmp_path, kspace := full_kspace((32, 24), 4)), "acs", keep_measured=False, **added)
    assert 1e-4 < error(result.image[0], rss(kspace)) < 0.1


@pytest.mark.slow
def test_a_trajectory_is_only_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*code_under("Add a trajectory"), {})
    path, (y, x) = np.load("k.npy")[..., None, None], np.mgrid[-16:16, -16:16]
    blob = np.exp(-((x - 4) ** 2 + (y + 2) ** 2) / 30)
    np.save("petals.npy", (blob * np.exp(-2j * np.pi * (path.real * x + path.imag * y) / 32)).sum((2, 3)) / 32)
    keys = "data: petals.npy, axes: [readout, sample], trajectory: {points: k.npy}, image: {shape: [32, 32]}"
    (tmp_path / "scan.yaml").write_text(f"{{kind: mri_trajectory, {keys}}}")
    assert error(reconstruct(tmp_path / "scan.yaml", "acs").image[0], blob) < 0.05


def test_the_docstrings_examples_run():
    outcomes = [doctest.testmod(module) for module in (api, linear, readers)]
    assert all(outcome.attempted and not outcome.failed for outcome in outcomes)


def documented():
    """The public names of each module, as `api.md` lists them."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"(?m)^::: (\S+)\n +options:\n +members: \[([^\]]+)\]", page)
    return {module: set(re.findall(r"\w+", names)) for module, names in listed}


def test_the_api_page_lists_every_public_name_and_no_other():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][1]
    allowed = {".".join(rule.split()[-1].split(".")[:2]) for rule in contract["ignored_imports"]}
    assert documented().keys() == {"hybrid_recon", *allowed}
    for module, names in documented().items():
        assert names == set(importlib.import_module(module).__all__) - {"__version__"}, module
        assert all(getattr(importlib.import_module(module), name) is not None for name in names)


@pytest.mark.parametrize("bundle", sorted(ROOT.glob("bundles/*")), ids=lambda path: path.name)
def test_a_bundles_code_and_configs_name_only_documented_names(bundle):
    """import-linter sees modules alone, and no config."""
    used = {
        (line.module, each.name)
        for file in bundle.glob("*_bundle/*.py")
        for line in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(line, ast.ImportFrom) and line.module.startswith("hybrid_recon")
        for each in line.names
    }
    for config in bundle.glob("configs/*"):
        used |= set(re.findall(r"(hybrid_recon(?:\.\w+)+)\.(\w+)", config.read_text("utf-8")))
    assert len(used) > 20
    assert not {(module, name) for module, name in used if name not in documented().get(module, ())}
