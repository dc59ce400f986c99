"""Installs the project into a new environment, and times each bundle's example there, away from the checkout."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hybrid_recon.engine.bundles import available_bundles

ROOT = Path(__file__).resolve().parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["wheel", "git"], help="git installs the last commit")
    parser.add_argument("--bundles", nargs="+", choices=available_bundles(), default=list(available_bundles()))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: object) -> None:
            subprocess.run([str(word) for word in command], cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run(sys.executable, "-m", "venv", "env")
        pip, pins = ["env/bin/python", "-m", "pip"], ["--constraint", ROOT / "constraints.txt"]
        run(*pip, "install", *pins, "torch")
        if options.source == "wheel":
            run(*pip, "wheel", "--no-deps", ROOT)
        run(*pip, "install", *pins, next(Path(folder).glob("*.whl"), f"git+{ROOT.as_uri()}"))
        for bundle in options.bundles:
            start = time.perf_counter()
            run("env/bin/hybrid-recon", "run", bundle, "--output_dir", bundle)
            print(f"{bundle}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
