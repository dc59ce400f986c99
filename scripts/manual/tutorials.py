"""Runs the code of each tutorial as it is written, and keeps the picture that it makes."""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from hybrid_recon.app.cli import main as hybrid_recon
from scripts.manual.samples import write_samples

ROOT = Path(__file__).resolve().parents[2]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
_BLOCK = re.compile(r'(?ms)^```(sh|python|yaml|json)(?: title="([^"]+)")?\n(.*?)^```')


def follow(tutorial: Path, folder: Path) -> dict[str, Any]:
    """In an empty `folder`, which stands for the checkout. Returns the names that its Python code has set."""
    names: dict[str, Any] = {}
    (folder / "bundles").symlink_to(ROOT / "bundles")
    with chdir(folder):
        for language, file, code in _BLOCK.findall(tutorial.read_text("utf-8")):
            if file:
                Path(file).parent.mkdir(parents=True, exist_ok=True)
                Path(file).write_text(code, "utf-8")
            elif language == "python":
                exec(code, names)
            else:
                for line in code.replace("\\\n", "").splitlines():
                    _run(shlex.split(line, comments=True))
    return names


def _run(words: list[str]) -> None:
    """Our own commands run in this process, which saves their start-up."""
    match words:
        case ["hybrid-recon", *arguments]:
            hybrid_recon(arguments)
        case ["python", "-m", "scripts.manual.samples", folder]:
            write_samples(Path(folder))
        case ["python", *arguments]:
            subprocess.run([sys.executable, *arguments], check=True)
        case _:
            raise ValueError(f"a tutorial cannot run {words}")


def main() -> None:
    for tutorial in TUTORIALS:
        with tempfile.TemporaryDirectory() as folder:
            follow(tutorial, Path(folder))
            shutil.copy(Path(folder, "out", tutorial.with_suffix(".png").name), tutorial.parent)


if __name__ == "__main__":
    main()
