"""Solves several problems of one scan at once. Cores that each have their own wait less than cores that share one."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import torch

from hybrid_recon.core.protocols import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # like `map`

_MOST_WORKERS = 8  # They share one interpreter.
_VOXELS_AT_ONCE = 2**23  # A method needs about 150 bytes for each.
_own = threading.local()


def stateless(method: _Function) -> _Function:
    """Marks a method that keeps nothing between its calls, so that an inferer may run several of them at once."""
    vars(method)["stateless"] = True
    return method


def mapper_for(method: object, device: torch.device, count: int, voxels: int, progress: Progress | None) -> Mapper:
    """For `count` problems: side by side where that is safe. `progress` is told of each, in the caller's own thread."""
    safe = device.type == "cpu" and getattr(method.func if isinstance(method, partial) else method, "stateless", False)

    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        with closing(side_by_side(function, items, count if safe else 1, voxels)) as results:
            for done, result in enumerate(results, 1):
                if progress is not None:
                    progress(done, count)
                yield result

    return mapper


def side_by_side(
    function: Callable[[_Item], _Result], items: Iterable[_Item], count: int, voxels: int
) -> Generator[_Result, None, None]:
    """`map` over `count` problems of so many `voxels` each, on the CPU. The workers share out torch's threads."""
    threads, items = torch.get_num_threads(), iter(items)
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()  # Each thread has its own.
    workers = min(threads, count, _VOXELS_AT_ONCE // voxels, _MOST_WORKERS)
    if workers < 2 or torch.is_autocast_enabled("cpu") or not _kernels_allow_threads():
        yield from map(function, items)
        return
    if count % workers == 1:  # It would be left over, with the other cores idle.
        yield from map(function, itertools.islice(items, 1))

    def run(item: _Item, before: threading.Event, done: threading.Event) -> _Result:
        _own.before = before
        try:
            with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
                return function(item)
        finally:
            before.wait()
            done.set()

    pool, running = ThreadPoolExecutor(workers, initializer=partial(_take, threads // workers)), deque[Future]()
    (before := threading.Event()).set()
    try:
        for item in items:
            running.append(pool.submit(run, item, before, before := threading.Event()))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown()  # None is cancelled, since a later one may be waiting for it.
        torch.set_num_threads(threads)  # Threads that start later take the number that was set last.


def wait_for_turn() -> None:
    """Within `side_by_side`, until all earlier items are done. What follows then runs as it would without workers."""
    if hasattr(_own, "before"):
        _own.before.wait()


def _take(threads: int) -> None:
    torch.get_num_threads()  # A thread's first call resets its number.
    torch.set_num_threads(threads)


def _kernels_allow_threads() -> bool:
    """Without OpenMP or TBB, Numba ends the process if two threads run kernels."""
    import numba

    from hybrid_recon.operators._cpu import follow_torch_threads

    follow_torch_threads()  # Starts its pool.
    return bool(numba.threading_layer() != "workqueue")
