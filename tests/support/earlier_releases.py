"""Users' copies of the bundles of a released commit. Their files are in `tests/compatibility`."""

import hashlib
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from helpers import ROOT, error

STORED = ROOT / "tests" / "compatibility"


def copies_of(commit, folder):
    """Weights that have been replaced since come from the history."""
    zipfile.ZipFile(STORED / f"bundles_{commit}.zip").extractall(folder)
    for name, digest in json.loads((STORED / f"weights_{commit}.json").read_text()).items():
        content = (ROOT / name).read_bytes()
        if hashlib.sha256(content).hexdigest() != digest:
            content = subprocess.run(["git", "show", f"{commit}:{name}"], cwd=ROOT, capture_output=True).stdout
        if not content:
            pytest.skip("the earlier weights are in the history, which this checkout lacks")
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / "bundles"


def run_copies(copies, out, images):
    done = subprocess.run([sys.executable, STORED / "run_copies.py", copies, out], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with np.load(out / "images.npz") as found:
        assert len(found) == 7
        for name, image in images.items():
            # The zero-shot fit runs in bfloat16 where the processor has it.
            assert error(found[name], image) < (5e-3 if name == "dip_multitasking" else 5e-4), name
    return done
