"""Where a projector runs when its argument is on a GPU: there in plain torch, or in the CPU's kernels with copies.

Which is faster depends on both processors and on the size, so a short timing decides, once for each process.
"""

import logging
import math
import time
from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor

from hybrid_recon.operators.linear import LinearOperator, Map

SAMPLE_VIEWS = 4
_HOPELESS_SECONDS = 5.0  # A first call may have to start the device, but one that takes this long gets no second.
_log = logging.getLogger(__name__)
_timing: ContextVar[bool] = ContextVar("timing", default=False)
_stays: dict[tuple[type, tuple[int, ...], torch.device], bool] = {}


def where_faster(operator: LinearOperator, apply: Map, x: Tensor, sample: Callable[[], LinearOperator]) -> Tensor:
    """`apply(x)`, on the device of `x`. `sample` makes an operator with a small share of the work, to time."""
    if x.device.type == "cpu" or _timing.get():
        return apply(x)
    if (key := (type(operator), operator.domain_shape, x.device)) not in _stays:
        there, here = _estimates(operator, sample(), x)
        _stays[key] = there < here
        place = x.device if _stays[key] else "the CPU"
        _log.info(f"{operator!r} runs on {place}: about {there:.2g} s on {x.device}, and {here:.2g} s on the CPU")
    return apply(x) if _stays[key] else apply(x.cpu()).to(x.device)


def _estimates(operator: LinearOperator, sample: LinearOperator, like: Tensor) -> tuple[float, float]:
    """The seconds of one projection and its adjoint on the device of `like`, and on the CPU with the copies."""
    x, y = like.new_ones(sample.domain_shape), like.new_ones(sample.range_shape)
    on_cpu, samples = x.cpu(), _work(operator) / _work(sample)
    token = _timing.set(True)
    try:
        here = samples * _seconds(lambda: sample.H(sample(on_cpu)), math.inf)
        here += _seconds(lambda: x.cpu().to(x.device)) + samples * _seconds(lambda: y.cpu().to(y.device))
        try:
            return samples * _seconds(lambda: sample.H(sample(x))), here
        except (RuntimeError, TypeError):  # The device lacks the memory, an operation or double precision.
            return math.inf, here
    finally:
        _timing.reset(token)


def _work(operator: LinearOperator) -> float:
    """Up to a factor, for operators that differ only in their views."""
    return math.prod(operator.domain_shape) * math.prod(operator.range_shape)


def _seconds(work: Callable[[], Tensor], patience: float = _HOPELESS_SECONDS) -> float:
    """Of its second run, since the first compiles kernels."""
    for _ in range(2):
        start = time.perf_counter()
        work().flatten()[0].item()  # Waits for the device.
        if (seconds := time.perf_counter() - start) > patience:
            break
    return seconds
