"""Fills the page's template with the studies' figures."""

import operator
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from hybrid_recon.evaluation.comparison import markdown

Results = Mapping[str, Mapping[str, Any]]
_TESTS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}


def _number(value: float, digits: int = 1) -> str:
    return f"{value:.{digits}f}".replace("-", "−")


def _target(what: str, value: float, digits: int, test: str, bound: float, unit: str = "", paper: str = "") -> str:
    """A row of a table of targets. The verdict is worked out, and never typed."""
    verdict = "met" if _TESTS[test](value, bound) else "**missed**"
    return f"| {what} | {_number(value, digits)}{unit} | {test} {bound:g}{unit} | {verdict} | {paper} |"


def _grid(
    figures: Mapping[str, float], corner: str, rows: Sequence[str], columns: Mapping[str, str], digits: int = 1
) -> str:
    """Each column's heading leads to the name of its figure, with `{}` for the row."""
    body = [[f"`{row}`", *(_number(figures[name.format(row)], digits) for name in columns.values())] for row in rows]
    return markdown([[corner, *columns], *body]).rstrip()


def _across(heading: str, name: str, values: Sequence[Any]) -> dict[str, str]:
    """Columns for `_grid`, with each value in place of `#`."""
    return {heading.replace("#", str(value)): name.replace("#", str(value)) for value in values}


def _hardware(results: Results) -> str:
    names: dict[str, list[str]] = {}
    for name, figures in results.items():
        names.setdefault(figures["hardware"], []).append(f"`{name}`")
    return "\n".join(f"| {hardware} | {', '.join(studies)} |" for hardware, studies in names.items())


def render_page(results: Results) -> str:
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters["n"] = _number
    template = environment.from_string(Path(__file__).with_name("results.md.jinja").read_text("utf-8"))
    return template.render(r=results, target=_target, grid=_grid, across=_across, hardware=_hardware(results))
