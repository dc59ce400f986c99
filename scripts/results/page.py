"""Fills the templates of the results page and of the README's table with the studies' figures."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from hybrid_recon.evaluation.comparison import markdown

Results = Mapping[str, Mapping[str, Any]]

_BUNDLES = {
    "acs": "ACS",
    "dcnwpdc": "DCNwPDC",
    "dip_multitasking": "DIP multitasking",
    "pd_unet": "PD-UNet",
    "deep_ir": "Deep IR",
    "dir_pcct": "DIR-PCCT",
    "hyper_dpr": "HYPER DPR",
}


def _number(value: float, digits: int = 1) -> str:
    return f"{value:z.{digits}f}".replace("-", "−")


def _grid(
    figures: Mapping[str, float],
    corner: str,
    rows: Mapping[str, str],
    columns: Mapping[str, str],
    digits: Sequence[int] = (),
) -> str:
    """`rows` have a key and its words. A column's heading leads to its figure's name, with `{}` for that key."""
    formats = list(zip(columns.values(), digits or [1] * len(columns), strict=True))
    body = [
        [words, *(_number(figures[name.format(key)], places) for name, places in formats)]
        for key, words in rows.items()
    ]
    return markdown([[corner, *columns], *body]).rstrip()


def _across(heading: str, name: str, values: Sequence[Any]) -> dict[str, str]:
    """Columns for `_grid`, with each value in place of `#`."""
    return {heading.replace("#", str(value)): name.replace("#", str(value)) for value in values}


def _best_tv(figures: Mapping[str, float], source: str) -> float:
    return max(psnr for name, psnr in figures.items() if name.startswith(f"{source}/admm_tv") and name.endswith("psnr"))


def _over_svmbir(figures: Mapping[str, float]) -> list[float]:
    return [figures[name.replace("svmbir", "deep_ir")] / figures[name] for name in figures if name.endswith("/svmbir")]


def _under(figures: Mapping[str, float], prefix: str) -> list[float]:
    return [value for name, value in figures.items() if name.startswith(prefix)]


def _render(name: str, results: Results) -> str:
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters["n"] = _number
    environment.filters["under"] = _under
    template = environment.from_string(Path(__file__).with_name(f"{name}.md.jinja").read_text("utf-8"))
    helpers = {"grid": _grid, "across": _across, "best_tv": _best_tv, "over_svmbir": _over_svmbir}
    return template.render(r=results, bundles=_BUNDLES, **helpers)


render_page, render_headline = partial(_render, "results"), partial(_render, "headline")
