"""A file that is still being copied has its full size, and zeros from some point on. FUZZ_EXAMPLES sets how many."""

import os
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np


def half_copies(file):
    """Rewrites the file again and again, and yields where its zeros start."""
    content, rng = file.read_bytes(), np.random.default_rng(0)
    # Headers and directories lie near the ends.
    depths = np.exp(rng.uniform(np.log(32), np.log(len(content)), int(os.environ.get("FUZZ_EXAMPLES", 12))))
    for cut in np.where(np.arange(len(depths)) % 3, len(content) - depths, depths).astype(int):
        file.write_bytes(content[:cut].ljust(len(content), b"\0"))
        yield cut


@contextmanager
def memory_cap(spare_bytes=2**29):
    import resource

    taken = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (taken + spare_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)
