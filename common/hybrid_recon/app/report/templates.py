"""The templates beside this module. Whatever they are given is escaped."""

import jinja2

from hybrid_recon.app.report import words


def environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__, "")
    made = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    made.filters |= {
        "percent": "{:.1%}".format,
        "number": words.number,
        "position": words.position,
        "words": words.in_plain_words,
        "capitalised": words.capitalised,
        "fact": words.fact,
        "prose": words.prose,
    }
    return made
