"""Measurements that the benchmarks share."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor

from hybrid_recon.workflows.runtime import tune_process


def best_times(contenders: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each contender's shortest time in seconds. They take turns, so that a slow spell hits them all."""
    seconds = dict.fromkeys(contenders, float("inf"))
    for _ in range(repeats):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def peak_memory_gb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_benchmarks(description: str, benchmarks: Mapping[str, Callable[[int], str]]) -> None:
    """The command line of a benchmark script. Each entry takes the number of repeats, and returns its line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=list(benchmarks))
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    for name in options.only:
        # A process for each, so that its peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(_measure, benchmarks[name], options.repeats).result(), flush=True)


def _measure(benchmark: Callable[[int], str], repeats: int) -> str:
    tune_process()
    return f"{benchmark(repeats)}; peak {peak_memory_gb():.2f} GB"
