"""What a modality adds to a report, as plain arrays. The report draws them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Picture:
    """A grey image (row, column). `window` is black and white, and `aspect` its width over its height."""

    name: str
    image: np.ndarray
    window: tuple[float, float]
    aspect: float = 1.0


@dataclass(frozen=True)
class Plot:
    """Curves by name, over one `x`."""

    name: str
    x: np.ndarray
    curves: Mapping[str, np.ndarray]
    x_label: str
    y_label: str


@dataclass(frozen=True)
class Figure:
    """One section of a report."""

    title: str
    note: str
    panels: Sequence[Picture | Plot]
