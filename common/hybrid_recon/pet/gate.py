"""One gate of a list of events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hybrid_recon.pet.scan import PetScan


@dataclass(frozen=True)
class Gate:
    """`phase_s` is its usual start after a trigger, and its usual length; None if it is a range of a signal."""

    read: Callable[[], "PetScan"]
    phase_s: tuple[float, float] | None
