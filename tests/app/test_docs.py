"""The manual against the tree."""

import json
import re

import pytest

from helpers import ROOT
from scripts.results.page import render_page
from scripts.results.studies import STUDIES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("bundles/*/docs/README.md"))]


def test_the_results_page_is_made_from_the_figures_of_every_study():
    figures = json.loads((ROOT / "docs" / "results.json").read_text("utf-8"))
    assert figures.keys() == STUDIES.keys()
    assert render_page(figures) == (ROOT / "docs" / "results.md").read_text("utf-8")
    figures["speed.dip.paper"]["seconds"] = 3600
    assert "| 60.0 min | < 30 min | **missed** |" in render_page(figures)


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
