"""Measurements that the benchmarks share."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor

from hybrid_recon.engine.runtime import tune_process

Figures = dict[str, float]
Benchmark = Callable[[int], Figures]  # takes the number of repeats


def best_times(contenders: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each contender's shortest time in seconds. They take turns, so that a slow spell hits them all."""
    seconds = dict.fromkeys(contenders, float("inf"))
    for _ in range(repeats):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def peak_memory_gb(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def race(own: Callable[[], object], peer: Callable[[], object], repeats: int) -> Figures:
    return best_times({"seconds": own, "peer_seconds": peer}, repeats)


def measure(benchmark: Benchmark, repeats: int) -> Figures:
    """In a process of its own, so that the peak memory is its own too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_with_peak_memory, benchmark, repeats).result()


def run_benchmarks(description: str, benchmarks: Mapping[str, Benchmark], repeats: int = 1) -> None:
    """The command line of a benchmark script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=list(benchmarks))
    parser.add_argument("--repeats", type=int, default=repeats)
    options = parser.parse_args()
    for name in options.only:
        show(name, measure(benchmarks[name], options.repeats))


def show(name: str, figures: Figures) -> None:
    print(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)


def _with_peak_memory(benchmark: Benchmark, repeats: int) -> Figures:
    tune_process()
    return benchmark(repeats) | {"peak_gb": max(map(peak_memory_gb, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)))}
