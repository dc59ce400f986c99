"""Runs a command, and prints its seconds, processor seconds and peak memory as JSON. Its own output goes to stderr.

This is a small process of its own, since Linux starts a child's peak memory at its parent's.
"""

import json
import resource
import subprocess
import sys
import time


def peak_memory_gb(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


if __name__ == "__main__":
    start = time.perf_counter()
    status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = {"seconds": seconds, "processor_seconds": used.ru_utime + used.ru_stime}
    print(json.dumps(cost | {"peak_gb": peak_memory_gb(resource.RUSAGE_CHILDREN)}))
    sys.exit(status)
