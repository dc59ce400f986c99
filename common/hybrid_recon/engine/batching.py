"""Gathers the network's calls from the threads that solve several planes, so that a GPU gets them as one batch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


@dataclass
class _Call:
    features: Tensor
    result: Tensor | BaseException | None = None


class Batching:
    """A call waits until all threads that are `solving` have made one.

    Attributes:
        network: stands in for one whose class says that it `takes_batches`: its `forward` maps each entry along the
            first axis of one tensor by itself.
    """

    def __init__(self, network: nn.Module) -> None:
        self._forward: Callable[[Tensor], Tensor] = network.forward
        self._turn, self._solving, self._waiting = threading.Condition(), 0, list[_Call]()
        self.network: Any = copy(network)
        self.network.forward = self._gathered

    @contextmanager
    def solving(self) -> Iterator[None]:
        with self._turn:
            self._solving += 1
        try:
            yield
        finally:
            with self._turn:
                self._solving -= 1
                self._run_if_all_wait()

    def _gathered(self, features: Tensor) -> Tensor:
        with self._turn:
            self._waiting.append(call := _Call(features))
            self._run_if_all_wait()
            self._turn.wait_for(lambda: call.result is not None)
        if isinstance(call.result, BaseException):
            raise call.result
        assert call.result is not None
        return call.result

    def _run_if_all_wait(self) -> None:
        if len(self._waiting) < self._solving:
            return
        groups: dict[torch.Size, list[_Call]] = {}
        while self._waiting:
            call = self._waiting.pop()
            groups.setdefault(call.features.shape[1:], []).append(call)
        for calls in groups.values():
            results: Any
            try:
                inputs = [each.features for each in calls]
                results = self._forward(torch.cat(inputs)).split([len(each) for each in inputs])
            except BaseException as error:  # Each of the threads raises it, and none is left waiting.
                results = [error] * len(calls)
            for call, result in zip(calls, results, strict=True):
                call.result = result
        self._turn.notify_all()
