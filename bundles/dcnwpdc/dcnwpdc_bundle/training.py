"""The second stage of training."""

from pathlib import Path
from typing import Any

import torch

from hybrid_recon import InputError


def start_refiner(network: Any, acs_weights: Path | None) -> None:
    """Given ACS's weights or checkpoint, the refiner starts from them and is trained alone, behind the cascade."""
    if acs_weights is None:
        return
    if (refiner := getattr(network, "refiner", None)) is None:
        raise InputError("has no refiner to go into, since the configured network lacks one", Path(acs_weights))
    try:
        state = torch.load(acs_weights, "cpu", weights_only=True)
        refiner.load_state_dict(refiner.state_from_acs(state.get("network", state)))
    except Exception as error:  # torch raises many kinds for a foreign file.
        raise InputError(
            f"cannot be read as the weights of ACS's default network: {error}", Path(acs_weights)
        ) from error
    network.trains_cascade = False
