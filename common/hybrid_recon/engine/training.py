"""What `train.yaml` adds to MONAI's supervised engines."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import ignite.distributed
import torch
from ignite.engine import Engine, Events
from ignite.metrics import Average
from monai.engines import IterationEvents, SupervisedEvaluator
from monai.handlers import TensorBoardStatsHandler
from torch import Tensor, nn
from torch.utils.data import Dataset

from hybrid_recon.core.protocols import TrainingData
from hybrid_recon.core.twins import Twins
from hybrid_recon.engine.runtime import has_fast_bfloat16, one_at_a_time
from hybrid_recon.errors import HybridReconError, InputError
from hybrid_recon.formats.files import reading, replacing
from hybrid_recon.nn.weights import load_weights, save_weights
from hybrid_recon.settings import as_count, as_flag, as_number

CHECKPOINT_FORMAT = 1
_log = logging.getLogger(__name__)


class _Unrolled(nn.Module):
    """Makes a network's `reconstruct` its forward pass, which is where DDP hooks in."""

    def __init__(self, network: Any, bfloat16: bool) -> None:
        super().__init__()
        self.network, self._bfloat16 = network, bfloat16

    def forward(self, problem: Any) -> Any:
        device = next(self.parameters()).device
        with torch.autocast(device.type, torch.bfloat16, enabled=self._bfloat16):
            if isinstance(problem, Twins):
                return self.network.reconstruct(problem.healthy), self.network.reconstruct(problem.lesioned)
            return self.network.reconstruct(problem)


def trainable(network: nn.Module, device: torch.device, weights: Path | None, bfloat16: bool | str) -> nn.Module:
    """`network`, starting from `weights` if given, as a module from problem to image that all processes share.

    `bfloat16` applies to convolutions only; `auto` turns it on where the hardware has it.
    """
    if weights is not None:
        load_weights(network, weights)
    if bfloat16 == "auto":
        bfloat16 = has_fast_bfloat16(device)
    # Gradients through a converged solver underflow, and denormal arithmetic is many times slower.
    torch.set_flush_denormal(True)
    module = _Unrolled(network.to(device), as_flag("bfloat16", bfloat16))
    return nn.parallel.DistributedDataParallel(module) if torch.distributed.is_initialized() else module


def to_device(sample: Iterable[Any], device: torch.device, non_blocking: bool = False) -> tuple[Any, ...]:
    """The `prepare_batch` for samples of (problem, target)."""
    return tuple(part.to(device) for part in sample)


def psnr_validator(
    network: nn.Module, dataset: Dataset, device: torch.device, metrics: Any = None
) -> SupervisedEvaluator:
    """An evaluator of `val_psnr`: the mean PSNR in dB of the magnitude of images (set, ...), over the whole image."""

    def psnr(output: Mapping[str, Tensor]) -> Tensor:
        image, target = (torch.linalg.vector_norm(output[key], dim=0) for key in ("pred", "label"))
        return 10 * torch.log10(target.max().square() / (image - target).square().mean())

    return SupervisedEvaluator(
        device,
        one_at_a_time(dataset),
        getattr(network, "module", network),
        prepare_batch=to_device,
        key_val_metric=metrics or {"val_psnr": Average(psnr)},
        decollate=False,
    )


class Schedule:
    """Warms the learning rate up, lowers it linearly to zero, and clips gradients.

    Training ends with the trainer's last epoch, or with the epoch in which `max_minutes` have passed.
    """

    def __init__(
        self, learning_rate: float, max_minutes: float | None = None, warmup_steps: int = 50, max_gradient: float = 1.0
    ) -> None:
        self._rate = learning_rate
        self._budget = float("inf") if max_minutes is None else 60 * as_number("max_minutes", max_minutes, 1e-3)
        self._warmup, self._max_gradient = as_count("warmup_steps", warmup_steps), max_gradient
        self.seconds = 0.0
        self._last_tick: float | None = None

    def attach(self, trainer: Engine) -> None:
        trainer.add_event_handler(IterationEvents.BACKWARD_COMPLETED, self._before_update)
        trainer.add_event_handler(Events.EPOCH_COMPLETED, self._stop_when_due)

    @property
    def spent(self) -> bool:
        return self.seconds >= self._budget

    def _before_update(self, trainer: Any) -> None:
        now = time.monotonic()
        # One clock for all processes keeps their weights equal.
        self.seconds = float(ignite.distributed.broadcast(self.seconds + now - (self._last_tick or now)))  # type: ignore[arg-type]
        self._last_tick = now
        state = trainer.state
        progress = max((state.iteration - 1) / (state.max_epochs * state.epoch_length), self.seconds / self._budget)
        for group in trainer.optimizer.param_groups:
            group["lr"] = self._rate * min(state.iteration / self._warmup, 1) * max(1 - progress, 0.005)
        if not nn.utils.clip_grad_norm_(trainer.network.parameters(), self._max_gradient).isfinite():
            trainer.optimizer.zero_grad(set_to_none=True)

    def _stop_when_due(self, trainer: Engine) -> None:
        if self.spent:
            trainer.terminate()


class RunFolder:
    """Validates, logs and saves a training run in `output_dir`, and resumes the one that it finds there.

    The folder holds `model.pt` (the best weights on validation), `checkpoint.pt` (the latest epoch) and TensorBoard's
    events. `stream` is the training dataset, which is told its `first_step` so that a resumed run sees new samples.
    """

    def __init__(
        self,
        output_dir: Path,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        schedule: Schedule,
        make_validator: Callable[[], SupervisedEvaluator],
        interval: int,
        stream: TrainingData,
    ) -> None:
        self._folder = Path(output_dir)
        self._network, self._optimizer, self._schedule = network, optimizer, schedule
        self._make_validator, self._interval = make_validator, as_count("val_interval", interval)
        self._stream = stream
        self._best = float("-inf")
        self._leader = ignite.distributed.get_rank() == 0
        self._losses: list[float] = []

    def attach(self, trainer: Any) -> None:
        as_count("max_epochs", trainer.state.max_epochs)
        as_count("epoch_length", trainer.state.epoch_length)
        checkpoint, weights = self._folder / "checkpoint.pt", self._folder / "model.pt"
        if checkpoint.exists():
            self._resume(trainer, checkpoint)
        elif weights.exists():
            raise InputError("would be overwritten, and has no checkpoint to resume; use another --output_dir", weights)
        trainer.add_event_handler(Events.STARTED, self._start)

    def _start(self, trainer: Any) -> None:
        """Until now no data has been read and nothing written, so MONAI's tools can inspect the config."""
        self._validator = self._make_validator()
        self._stream.first_step = trainer.state.iteration
        trainer.add_event_handler(
            Events.ITERATION_COMPLETED, lambda: self._losses.append(trainer.state.output["loss"].item())
        )
        trainer.add_event_handler(Events.EPOCH_COMPLETED, self._end_epoch)
        if self._leader:
            board = TensorBoardStatsHandler(log_dir=str(self._folder), output_transform=lambda out: out["loss"])
            board.attach(trainer)
            trainer.add_event_handler(Events.COMPLETED, board.close)

    def _resume(self, trainer: Any, path: Path) -> None:
        load_weights(self._network, path)
        with reading(path, "a checkpoint"):
            state = torch.load(path, map_location="cpu", weights_only=True)
            if state["format"] > CHECKPOINT_FORMAT:
                raise InputError(f"is a checkpoint of format {state['format']}, from a later release")
            self._optimizer.load_state_dict(state["optimizer"])
            self._schedule.seconds, self._best = state["seconds"], state["best"]
            trainer.state.epoch, trainer.state.iteration = state["epoch"], state["epoch"] * trainer.state.epoch_length
        if trainer.state.epoch >= trainer.state.max_epochs or self._schedule.spent:
            raise HybridReconError(f"{path}: this run is finished; raise --max_epochs or --max_minutes to continue it")
        _log.info(f"Resuming after epoch {trainer.state.epoch}")

    def _end_epoch(self, trainer: Any) -> None:
        epoch, scores = trainer.state.epoch, {"mean_loss": sum(self._losses) / len(self._losses)}
        self._losses.clear()
        score = float("-inf")
        if epoch % self._interval == 0 or epoch == trainer.state.max_epochs or self._schedule.spent:
            self._validator.run(epoch)
            name = self._validator.state.key_metric_name
            scores |= self._validator.state.metrics
            scores[name] = score = float(self._validator.state.metrics[name])
        trainer.state.metrics = scores
        improved, self._best = score > self._best, max(self._best, score)
        if not self._leader:
            return
        summary = ", ".join(f"{name} {value:.3f}" for name, value in scores.items())
        _log.info(f"Epoch {epoch}, {self._schedule.seconds / 60:.1f} min: {summary}")
        state = {
            "format": CHECKPOINT_FORMAT,
            "network": self._network.state_dict(),
            "optimizer": self._optimizer.state_dict(),
            "epoch": epoch,
            "seconds": self._schedule.seconds,
            "best": self._best,
        }
        if improved:
            save_weights(self._network, self._folder / "model.pt")
        with replacing(self._folder / "checkpoint.pt") as partial:
            torch.save(state, partial)
