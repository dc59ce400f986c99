"""How long a training run lasts, and how its learning rate falls."""

import time
from collections import deque
from typing import Any

import ignite.distributed
import torch
from ignite.engine import Engine, Events
from monai.engines import IterationEvents
from torch import nn

from hybrid_recon.errors import HybridReconError
from hybrid_recon.settings import as_count, as_number

_LEAST_FACTOR = 0.005  # An epoch that outlasts the time limit still learns a little.
_MOST_DROPPED = 25  # steps, of the last twice as many


class Schedule:
    """Clips gradients, and ends training early with the epoch in which `max_minutes` have passed.

    A step whose gradient is not finite is dropped. If most are, the run ends with an error.

    Args:
        learning_rate: if given, it sets the optimiser's rate itself. Otherwise hand `factor` to a `LambdaLR`.
    """

    def __init__(
        self,
        learning_rate: float | None = None,
        max_minutes: float | None = None,
        warmup_steps: int = 50,
        max_gradient: float = 1.0,
    ) -> None:
        self._rate = learning_rate
        self._budget = float("inf") if max_minutes is None else 60 * as_number("max_minutes", max_minutes, 1e-3)
        self._warmup, self._max_gradient = as_count("warmup_steps", warmup_steps), max_gradient
        self.seconds, self._steps, self._progress = 0.0, 0, 0.0
        self._dropped = deque[bool](maxlen=2 * _MOST_DROPPED)
        self._last_tick: float | None = None

    def attach(self, trainer: Engine) -> None:
        # Gradients through a converged solver underflow, and denormal arithmetic is many times slower.
        trainer.add_event_handler(Events.STARTED, lambda: torch.set_flush_denormal(True))
        trainer.add_event_handler(IterationEvents.BACKWARD_COMPLETED, self._before_update)
        trainer.add_event_handler(Events.EPOCH_COMPLETED, self._stop_when_due)

    @property
    def spent(self) -> bool:
        return self.seconds >= self._budget

    def factor(self, _: int = 0) -> float:
        """The next step's share of the learning rate. It warms up, and falls linearly to the nearer of the limits."""
        return min((self._steps + 1) / self._warmup, 1) * max(1 - self._progress, _LEAST_FACTOR)

    def _before_update(self, trainer: Any) -> None:
        if self._rate is not None:
            self._advance(trainer.state, trainer.state.iteration - 1)
            for group in trainer.optimizer.param_groups:
                group["lr"] = self._rate * self.factor()
        now = time.monotonic()
        # One clock for all processes keeps their weights equal.
        self.seconds = float(ignite.distributed.broadcast(self.seconds + now - (self._last_tick or now)))  # type: ignore[arg-type]
        self._last_tick = now
        self._advance(trainer.state, trainer.state.iteration)
        self._dropped.append(not nn.utils.clip_grad_norm_(trainer.network.parameters(), self._max_gradient).isfinite())
        if self._dropped[-1]:
            trainer.optimizer.zero_grad(set_to_none=True)
        if sum(self._dropped) > _MOST_DROPPED:
            raise HybridReconError(
                "Most recent gradients were NaN or infinite, so the network is not learning. Check the data, lower "
                "--learning_rate, or try --bfloat16 false"
            )

    def _advance(self, state: Any, steps: int) -> None:
        self._steps = steps
        self._progress = max(steps / (state.max_epochs * state.epoch_length), self.seconds / self._budget)

    def _stop_when_due(self, trainer: Engine) -> None:
        if self.spent:
            trainer.terminate()
