"""What `train.yaml` adds to MONAI's supervised engines."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import torch
from ignite.metrics import Average, Metric
from monai.engines import SupervisedEvaluator
from torch import Tensor, nn
from torch.utils.data import Dataset

from hybrid_recon.core.twins import Twins
from hybrid_recon.engine.runtime import has_fast_bfloat16, one_at_a_time
from hybrid_recon.nn.acceleration import accelerate
from hybrid_recon.nn.weights import load_weights
from hybrid_recon.settings import as_flag


class TrainingData(Protocol):
    """An endless stream of problems, each with the target of its loss.

    Attributes:
        first_step: set before it is iterated, so that a resumed run sees new samples.
    """

    first_step: int

    def __iter__(self) -> Iterator[tuple[Any, Any]]: ...


class _Unrolled(nn.Module):
    """Makes a network's `reconstruct` its forward pass, which is where DDP hooks in."""

    def __init__(self, network: Any, device: torch.device, bfloat16: bool) -> None:
        super().__init__()
        self.network, self._device, self._bfloat16 = network, device, bfloat16

    def forward(self, problem: Any) -> Any:
        with torch.autocast(self._device.type, torch.bfloat16, enabled=self._bfloat16):
            if isinstance(problem, Twins):
                return self.network.reconstruct(problem.healthy), self.network.reconstruct(problem.lesioned)
            return self.network.reconstruct(problem)


def trainable(
    network: nn.Module,
    device: torch.device,
    weights: Path | None,
    bfloat16: bool | str,
    fast_convolutions: bool | str = True,
) -> nn.Module:
    """`network`, starting from `weights` if given, as a module from problem to image that all processes share.

    `bfloat16` applies to convolutions only; `auto` turns it on where the hardware has it. A network that may leave
    some weights out of a step says so with `has_idle_weights`.
    """
    if weights is not None:
        load_weights(network, Path(weights))
    if bfloat16 == "auto":
        bfloat16 = has_fast_bfloat16(device)
    module = _Unrolled(network, device, as_flag("bfloat16", bfloat16)).to(device)
    if as_flag("fast_convolutions", fast_convolutions):
        accelerate(network)
    if not torch.distributed.is_initialized():
        return module
    idle = getattr(network, "has_idle_weights", False)
    return nn.parallel.DistributedDataParallel(module, find_unused_parameters=idle)


def to_device(sample: Iterable[Any], device: torch.device, non_blocking: bool = False) -> tuple[Any, ...]:
    """The `prepare_batch` for samples of (problem, target), or of a list of each."""
    return tuple([each.to(device) for each in part] if type(part) is list else part.to(device) for part in sample)


def _psnr(output: Mapping[str, Tensor]) -> Tensor:
    image, target = (torch.linalg.vector_norm(output[key], dim=0) for key in ("pred", "label"))
    return 10 * torch.log10(target.max().square() / (image - target).square().mean())


class Validator(SupervisedEvaluator):
    """Scores a `trainable` network on a dataset, which it does not read before it runs.

    Args:
        metrics: the first chooses the best weights. By default that is `val_psnr`, the mean PSNR in dB of the magnitude
            of images (set, ...), over the whole image.
    """

    def __init__(
        self,
        network: nn.Module,
        dataset: Dataset,
        device: torch.device,
        metrics: dict[str, Metric] | None = None,
        handlers: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(
            device,
            one_at_a_time(dataset),
            network.module if isinstance(network, nn.parallel.DistributedDataParallel) else network,
            epoch_length=1,
            prepare_batch=to_device,
            key_val_metric=metrics or {"val_psnr": Average(_psnr)},
            val_handlers=handlers,
            decollate=False,
        )

    def run(self, global_epoch: int = 1) -> None:  # type: ignore[override]
        self.state.epoch_length = len(self.data_loader)  # type: ignore[arg-type]
        super().run(global_epoch)
