"""Writes the manual's tables from the code. Each stands between a comment that names it and `<!--end-->`."""

import inspect
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from hybrid_recon.app.server.limits import Limits
from hybrid_recon.ct.corrections.settings import Corrections
from hybrid_recon.ct.io import keys as ct
from hybrid_recon.engine.bundles import available_bundles
from hybrid_recon.evaluation.comparison import markdown
from hybrid_recon.formats.binary import BinarySection
from hybrid_recon.formats.description import Description, ImageSection
from hybrid_recon.mri.io.description import MriDescription
from hybrid_recon.mri.io.dynamic_description import DynamicDescription
from hybrid_recon.mri.io.radial_description import RadialDescription, TrajectorySection
from hybrid_recon.mri.io.raw_description import RawDescription
from hybrid_recon.mri.io.trajectory_description import PointsSection, TrajectoryDescription
from hybrid_recon.pet.io import keys as pet
from scripts.results.page import render_headline

ROOT = Path(__file__).resolve().parents[2]
PAGES = [page for pattern in ("*.md", "docs/**/*.md", "bundles/*/docs/*.md") for page in sorted(ROOT.glob(pattern))]
# The classes of each table of keys, each with the key that it stands under.
SECTIONS: dict[str, list[tuple[str, Any]]] = {
    "all": [("", Description), ("image.", ImageSection)],
    "mri": [("", MriDescription)],
    "mri_raw": [("", RawDescription)],
    "mri_radial": [("trajectory.", TrajectorySection), ("", RadialDescription)],
    "mri_trajectory": [("trajectory.", PointsSection), ("", TrajectoryDescription)],
    "mri_dynamic": [("", DynamicDescription)],
    "ct": [
        ("", ct.CtKeys),
        ("", ct.ScanKeys),
        ("image.", ct.CtImage),
        ("binary.", BinarySection),
        ("geometry.", ct.GeometryChanges),
        ("geometry.", ct.ViewByView),
    ],
    "corrections": [("", Corrections)],
    "pet": [("", pet.InterfileDescription), ("gates.", pet.GatesSection)],
    "pet_geometry": [("geometry.", pet.GeometrySection)],
}
OPTIONS: dict[str, dict[str, str]] = yaml.safe_load(Path(__file__).with_name("options.yaml").read_text("utf-8"))
_PLACE = re.compile(r"(?s)(<!--(\w+):?(\w*)-->\n).*?(<!--end-->)")
_LONGEST_DEFAULT = 44


def meanings(owner: type) -> Iterator[tuple[list[str], str]]:
    """The entries under `Attributes:` in its docstring, each of which may have several names."""
    listed = inspect.cleandoc(owner.__doc__ or "").partition("Attributes:\n")[2]
    for entry in re.split(r"\n(?= {4}\w)", listed):
        names, _, meaning = " ".join(entry.split()).partition(": ")
        yield names.split(", "), meaning


def options_of(bundle: str) -> dict[str, Any]:
    config = json.loads((available_bundles()[bundle] / "configs" / "inference.json").read_text("utf-8"))
    steps = ("imports", "initialize", "run")
    return {key: value for key, value in config.items() if not isinstance(value, dict) and key not in steps}


def _named(names: Sequence[str], prefix: str = "") -> str:
    return ", ".join(f"`{prefix * (not number)}{name}`" for number, name in enumerate(names))


def _default(values: Sequence[Any]) -> str:
    """Blank if there is none, or if the bundles differ in it."""
    shown = {yaml.safe_dump([value], default_flow_style=True).strip()[1:-1] for value in values}
    text = shown.pop() if len(shown) == 1 else ""
    return "" if text in ("null", "[]") or len(text) > _LONGEST_DEFAULT else text


def _keys(name: str) -> str:
    rows = [[_named(names, prefix), meaning] for prefix, owner in SECTIONS[name] for names, meaning in meanings(owner)]
    return markdown([["Key", "Meaning"], *rows])


def _options(group: str) -> str:
    bundles = {"all": list(available_bundles()), "slabs": ["deep_ir", "dir_pcct"]}.get(group, [group])
    configs, rows = [options_of(bundle) for bundle in bundles], [["Option", "Default", "Meaning"]]
    for keys, meaning in OPTIONS[group].items():
        defaults = [_default([own[key] for own in configs if key in own]) for key in keys.split(", ")]
        shown = ", ".join(each or "unset" for each in defaults) if any(defaults) else ""
        rows.append([_named(keys.split(", ")), shown, meaning])
    return markdown(rows)


def _limits(_: str) -> str:
    defaults = {limit.name: limit.default for limit in fields(Limits)}
    rows = [[f"`--{name}`", f"{defaults[name]:g}", meaning] for (name,), meaning in meanings(Limits)]
    return markdown([["Flag", "Default", "Meaning"], *rows])


def filled(text: str, results: Mapping[str, Any]) -> str:
    makers = {"keys": _keys, "options": _options, "limits": _limits, "headline": lambda _: render_headline(results)}
    # Without the blank lines, a table runs into its comments.
    return _PLACE.sub(lambda place: f"{place[1]}\n{makers[place[2]](place[3])}\n{place[4]}", text)


def main() -> None:
    results = json.loads((ROOT / "docs" / "results.json").read_text("utf-8"))
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), results), "utf-8")


if __name__ == "__main__":
    main()
