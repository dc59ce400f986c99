"""Measures every figure, keeps them in docs/results.json, and writes the page and the pictures.

All of it takes about six hours on two cores, of which `dcnwpdc.peer_layers` is nearly half. Run it on a quiet machine.
"""

import argparse
import fnmatch
import json
import platform
import re
from pathlib import Path
from typing import Any

import torch

from hybrid_recon.engine.runtime import tune_process
from hybrid_recon.formats.files import replacing
from scripts.benchmarks.timing import show
from scripts.manual import tables
from scripts.results.page import render_page
from scripts.results.picture import draw
from scripts.results.strengths import draw_strengths
from scripts.results.studies import STUDIES

DOCS = Path(__file__).resolve().parents[2] / "docs"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"(?m)^(.*?)\s*: (.*)$", info.read_text() if info.exists() else ""))
    name, cores = facts.get("model name", platform.machine()), torch.get_num_threads()
    if facts.get("vendor_id") == "AuthenticAMD":  # A virtual machine may leave the model out of the name.
        zen = {"25": 4 if "avx512f" in facts["flags"] else 3, "26": 5}.get(facts["cpu family"])
        name += f" (Zen {zen})" if zen else ""
    return f"{name}, {torch.backends.cpu.get_cpu_capability()}, {cores} core{'s' * (cores > 1)}"


def stored(docs: Path) -> dict[str, Any]:
    return json.loads(path.read_text("utf-8")) if (path := docs / "results.json").exists() else {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The studies: {', '.join(STUDIES)}, picture")
    parser.add_argument("data", type=Path, help="the public images with their manifest, and measured/")
    parser.add_argument("--only", nargs="*", default=["*"], metavar="STUDY", help="names or patterns; none only writes")
    parser.add_argument("--docs", type=Path, default=DOCS, metavar="DIR")
    options = parser.parse_args()
    for pattern in options.only:
        if not fnmatch.filter([*STUDIES, "picture"], pattern):
            parser.error(f"no study matches '{pattern}'")
    tune_process()
    for name in dict.fromkeys(name for pattern in options.only for name in fnmatch.filter(STUDIES, pattern)):
        show(name, figures := STUDIES[name](options.data))
        entry = {"hardware": hardware(), **{key: float(f"{value:.5g}") for key, value in figures.items()}}
        lines = (
            f"{json.dumps(key)}: {json.dumps(each)}"
            for key, each in sorted((stored(options.docs) | {name: entry}).items())
            if key in STUDIES
        )
        with replacing(options.docs / "results.json") as path:
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    if any(fnmatch.fnmatch("picture", pattern) for pattern in options.only):
        with replacing(options.docs / "methods.jpg") as path:
            draw(path)
    if missing := sorted(STUDIES.keys() - stored(options.docs).keys()):
        raise SystemExit(f"The page needs these studies too: {', '.join(missing)}")
    with replacing(options.docs / "results.md") as path:
        path.write_text(render_page(stored(options.docs)), "utf-8")
    if options.docs.resolve() == DOCS:
        draw_strengths(stored(DOCS))
        tables.main()


if __name__ == "__main__":
    main()
