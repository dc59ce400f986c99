"""Network weights: a plain state dict of CPU tensors."""

import io
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import reading, replacing


@runtime_checkable
class Extended(Protocol):
    """A network that has gained weights since an earlier release, and that is its earlier self while they are zero."""

    def added_weights(self) -> list[str]:
        """Their keys."""


def complete_state(network: nn.Module, state: dict[str, Tensor], prefix: str = "", *_: object) -> None:
    """Adds zeros for what an `Extended` network has gained. As its hook, it lets any tool load older weights."""
    own, added = network.state_dict(), network.added_weights() if isinstance(network, Extended) else []
    if not any(prefix + name in state for name in added):
        state.update({prefix + name: torch.zeros_like(own[name]) for name in added})


def load_weights(network: nn.Module, path: Path) -> nn.Module:
    """Loads weights, or those in a training checkpoint, wherever they were saved. Nothing is unpickled but tensors."""
    with reading(path, "a file of weights"):
        state = torch.load(path, map_location="cpu", weights_only=True)
        complete_state(network, state := state.get("network", state))
        shapes = {name: tensor.shape for name, tensor in state.items()}
        if shapes != {name: tensor.shape for name, tensor in network.state_dict().items()}:
            raise InputError(f"these weights do not fit the configured network, {type(network).__name__}")
        if not all(tensor.isfinite().all() for tensor in state.values()):
            raise InputError("these weights hold NaN or infinite values")
        network.load_state_dict(state)
    return network


def write_tensors(state: dict[str, Any], path: Path) -> None:
    """As `torch.save`, whose own error on a full disk does not tell the cause."""
    torch.save(state, content := io.BytesIO())
    path.write_bytes(content.getbuffer())


def save_weights(network: nn.Module, path: Path) -> None:
    with replacing(path) as partial:
        write_tensors({name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()}, partial)
