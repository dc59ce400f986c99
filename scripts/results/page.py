"""Fills the page's template with the studies' figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from hybrid_recon.evaluation.comparison import markdown

Results = Mapping[str, Mapping[str, Any]]


def _number(value: float, digits: int = 1) -> str:
    return f"{value:.{digits}f}".replace("-", "−")


def _figure(what: str, value: float, digits: int, unit: str = "", paper: str = "") -> str:
    """A row of a table of single figures."""
    return f"| {what} | {_number(value, digits)}{unit} | {paper} |"


def _grid(
    figures: Mapping[str, float], corner: str, rows: Sequence[str], columns: Mapping[str, str], digits: int = 1
) -> str:
    """Each column's heading leads to the name of its figure, with `{}` for the row."""
    body = [[f"`{row}`", *(_number(figures[name.format(row)], digits) for name in columns.values())] for row in rows]
    return markdown([[corner, *columns], *body]).rstrip()


def _across(heading: str, name: str, values: Sequence[Any]) -> dict[str, str]:
    """Columns for `_grid`, with each value in place of `#`."""
    return {heading.replace("#", str(value)): name.replace("#", str(value)) for value in values}


def render_page(results: Results) -> str:
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters["n"] = _number
    template = environment.from_string(Path(__file__).with_name("results.md.jinja").read_text("utf-8"))
    return template.render(r=results, figure=_figure, grid=_grid, across=_across)
