"""Measurements that the benchmarks share."""

import argparse
import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from hybrid_recon.engine.runtime import tune_process
from scripts.benchmarks.cost import peak_memory_gb

Figures = dict[str, float]
Benchmark = Callable[[int], Figures]  # takes the number of repeats
BESIDE = "HYBRID_RECON_BESIDE"  # the variable that takes `--beside` to the processes that measure
PROCESSOR = "HYBRID_RECON_PROCESSOR_TIME"  # and the one for `--processor`
WARM = "HYBRID_RECON_WARM"  # and for `--warm`


def _clock() -> float:
    """A peer may be a child process, whose time then counts too."""
    return sum(os.times()[2:4], time.process_time()) if PROCESSOR in os.environ else time.perf_counter()


def best_times(contenders: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each contender's shortest time in seconds. They take turns, so that a slow spell hits them all."""
    seconds = dict.fromkeys(contenders, float("inf"))
    for _ in range(repeats):
        for name, work in contenders.items():
            start = _clock()
            work()
            seconds[name] = min(seconds[name], _clock() - start)
    return seconds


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
    parser.add_argument("--beside", type=Path, metavar="DIR", help="another checkout, to time whole commands in too")
    parser.add_argument("--processor", action="store_true", help="race by processor time, for a busy machine")
    parser.add_argument(
        "--warm", action="store_true", help="the kernels are compiled, so whole commands run no warm-up"
    )
    options = parser.parse_args()
    os.environ.update({name: "1" for name, given in ((PROCESSOR, options.processor), (WARM, options.warm)) if given})
    if options.beside is not None:
        if not (options.beside / "common" / "hybrid_recon").is_dir():
            parser.error(f"{options.beside} is no checkout; make one with: git worktree add DIR COMMIT")
        os.environ[BESIDE] = str(options.beside.resolve())
    for name in options.only:
        show(name, measure(benchmarks[name], options.repeats))


def show(name: str, figures: Figures) -> None:
    print(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)


def _with_peak_memory(benchmark: Benchmark, repeats: int) -> Figures:
    tune_process()
    figures = benchmark(repeats)
    figures.setdefault("peak_gb", max(map(peak_memory_gb, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))))
    return figures
