"""The folder of a training run: its weights, its checkpoint and its log."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ignite.distributed
import torch
from ignite.engine import Events
from monai.engines import SupervisedEvaluator
from monai.handlers import TensorBoardStatsHandler, ValidationHandler
from torch import nn

from hybrid_recon.engine.schedule import Schedule
from hybrid_recon.engine.training import TrainingData
from hybrid_recon.errors import HybridReconError, InputError, SettingError
from hybrid_recon.formats.files import reading, replacing
from hybrid_recon.nn.weights import load_weights, save_weights, write_tensors
from hybrid_recon.settings import as_count

CHECKPOINT_FORMAT = 1


_log = logging.getLogger(__name__)


class RunFolder:
    """Logs and saves a training run in `output_dir`, and resumes the one that it finds there.

    The folder holds `model.pt` (the best weights on validation), `checkpoint.pt` (the latest epoch) and TensorBoard's
    events. MONAI's `CheckpointSaver` writes a file in place, so a kill could cost the only copy; these are renamed.

    Args:
        stream: is told its `first_step`, so that a resumed run sees new samples.
        validator: run by a `ValidationHandler`, and by this one after the last epoch.
        make_validator, interval: in place of those two.
        must_improve: `model.pt` stays the weights that the run started from, unless others validate better.
    """

    def __init__(
        self,
        output_dir: Path,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        schedule: Schedule,
        make_validator: Callable[[], SupervisedEvaluator] | None = None,
        interval: int | None = None,
        stream: TrainingData | None = None,
        validator: SupervisedEvaluator | None = None,
        must_improve: bool = False,
    ) -> None:
        self._must_improve = must_improve
        self._folder = Path(output_dir)
        self._network, self._optimizer, self._schedule = network, optimizer, schedule
        if (validator := validator or (make_validator and make_validator())) is None:
            raise SettingError("RunFolder needs a validator")
        self._validator, self._interval = (
            validator,
            interval if interval is None else as_count("val_interval", interval),
        )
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
        len(self._validator.data_loader)  # type: ignore[arg-type]  # Bad validation data fails before any training.
        if self._stream is not None:
            self._stream.first_step = trainer.state.iteration
        if self._must_improve:
            self._set_the_bar(trainer)
        if self._interval is not None:
            ValidationHandler(self._interval, self._validator).attach(trainer)
        trainer.add_event_handler(
            Events.ITERATION_COMPLETED, lambda: self._losses.append(trainer.state.output["loss"].item())
        )
        trainer.add_event_handler(Events.EPOCH_COMPLETED, self._end_epoch)
        if self._leader:
            board = TensorBoardStatsHandler(log_dir=str(self._folder), output_transform=lambda out: out["loss"])
            board.attach(trainer)
            trainer.add_event_handler(Events.COMPLETED, board.close)

    def _set_the_bar(self, trainer: Any) -> None:
        if trainer.state.epoch == 0:
            self._validator.run(1)
            self._validator.state.epoch = 0
            self._best = float(self._validator.state.metrics[self._validator.state.key_metric_name])
            if self._leader:
                _log.info(f"Before training: {self._validator.state.key_metric_name} {self._best:.3f}")
                self._save(0, improved=True)
        bar = self._best

        def tell() -> None:
            gain = self._best - bar
            _log.info(f"model.pt is better by {gain:.3f}." if gain else "Nothing did better, so model.pt is unchanged.")

        if self._leader:
            trainer.add_event_handler(Events.COMPLETED, tell)

    def _resume(self, trainer: Any, path: Path) -> None:
        load_weights(self._network, path)
        with reading(path, "a checkpoint"):
            state = torch.load(path, map_location="cpu", weights_only=True)
            if state["format"] > CHECKPOINT_FORMAT:
                raise InputError(f"is a checkpoint of format {state['format']}, from a later release")
            self._optimizer.load_state_dict(self._for_present_parameters(state))
            self._schedule.seconds, self._best = state["seconds"], state["best"]
            trainer.state.epoch, trainer.state.iteration = state["epoch"], state["epoch"] * trainer.state.epoch_length
        if trainer.state.epoch >= trainer.state.max_epochs or self._schedule.spent:
            raise HybridReconError(f"{path}: this run is finished; raise --max_epochs or --max_minutes to continue it")
        _log.info(f"Resuming after epoch {trainer.state.epoch}")

    def _for_present_parameters(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """The optimiser's state, which counts parameters in order. Those that the network has gained start afresh."""
        stored, names = checkpoint["optimizer"], [name for name, _ in self._network.named_parameters()]
        places = [index for index, name in enumerate(names) if name in checkpoint["network"]]
        if len(places) == len(names):
            return stored
        (group,) = stored["param_groups"]
        state = {places[index]: each for index, each in stored["state"].items()}
        return {"state": state, "param_groups": [group | {"params": list(range(len(names)))}]}

    def _end_epoch(self, trainer: Any) -> None:
        epoch, scores = trainer.state.epoch, {"mean_loss": sum(self._losses) / len(self._losses)}
        self._losses.clear()
        score = float("-inf")
        if self._validator.state.epoch != epoch and (epoch == trainer.state.max_epochs or self._schedule.spent):
            self._validator.run(epoch)
        if self._validator.state.epoch == epoch:
            name = self._validator.state.key_metric_name
            scores |= self._validator.state.metrics
            scores[name] = score = float(self._validator.state.metrics[name])
        trainer.state.metrics = scores
        improved, self._best = score > self._best, max(self._best, score)
        if not self._leader:
            return
        summary = ", ".join(f"{name} {value:.3f}" for name, value in scores.items())
        _log.info(f"Epoch {epoch}, {self._schedule.seconds / 60:.1f} min: {summary}")
        self._save(epoch, improved)

    def _save(self, epoch: int, improved: bool) -> None:
        state = {
            "format": CHECKPOINT_FORMAT,
            "network": self._network.state_dict(),
            "optimizer": self._optimizer.state_dict(),
            "epoch": epoch,
            "seconds": self._schedule.seconds,
            "best": self._best,
        }
        # Neither file changes until both are whole, so after a full disk the two still belong together.
        with replacing(self._folder / "checkpoint.pt") as partial:
            write_tensors(state, partial)
            if improved:
                save_weights(self._network, self._folder / "model.pt")
