"""The templates beside this module. Whatever they are given is escaped."""

from typing import Any

import jinja2


def environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__, "")
    made = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    made.filters |= {"plain": _plain, "percent": "{:.1%}".format}
    return made


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return " × ".join(map(_plain, value))
    if isinstance(value, dict):
        return ", ".join(f"{name} {_plain(item)}" for name, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
