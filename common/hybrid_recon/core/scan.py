"""What goes into a method and what comes out of it, whatever the modality."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.core.accounts import Account
from hybrid_recon.core.evidence import Evidence
from hybrid_recon.core.figures import Figure
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.core.problem import Problem
from hybrid_recon.core.residual import Fit
from hybrid_recon.core.scratch import piecewise
from hybrid_recon.errors import SettingError
from hybrid_recon.operators import LinearOperator


class Scan(ABC):
    """A measurement with its geometry.

    Attributes:
        kind: as in a scan description.
        tolerance: the share of the data that a good image may leave unexplained: what voxels, coil maps or a low rank
            cannot hold.
        suspects: what to check when it leaves more, as the end of a sentence.
        roughest: how many times as rough as the direct image a network's may be. That has all of the data's noise,
            so it is the rougher one unless it is blurred.
        grid: where the reconstructed image lies.
        warnings: what was odd about the input.
        accounts: what became of the items in its files, as its reader closed them.
        doubts: reasons why no image of it may pass, however well that fits the data.
        acquisition, frame_times: as in a `Reconstruction`, to which the loop hands them on.
        covered: boolean (z, y, x), false where the measurements do not determine the image; None if they all do.
        region: the part of `grid` that is wanted, on voxels of its own; None for all.
    """

    kind: ClassVar[str]
    tolerance: ClassVar[float] = 0.1
    suspects: ClassVar[str] = "the geometry"
    roughest: ClassVar[float] = 3.5
    grid: ImageGrid
    warnings: list[str]
    accounts: tuple[Account, ...] = ()
    doubts: tuple[str, ...] = ()
    acquisition: Mapping[str, Any] = MappingProxyType({})
    frame_times: np.ndarray | None = None
    covered: Tensor | None = None
    region: ImageGrid | None = None

    @property
    def cautions(self) -> list[str]:
        """What its geometry lacks for any method. Each is a `Caution`."""
        return []

    @property
    @abstractmethod
    def data(self) -> Tensor:
        """The measurement, in the range of `operator`."""

    @property
    @abstractmethod
    def operator(self) -> LinearOperator:
        """The scanner's physics: image -> `data`."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The facts that a report or `hybrid-recon inspect` shows, as plain values."""

    def summary_with_accounts(self) -> dict[str, Any]:
        """What `inspect` and the report show."""
        counts = {account.what: account.counts() for account in self.accounts}
        return self.summary() | ({"accounts": counts} if counts else {})

    def problem(self) -> Problem:
        """All of it as one problem, whose image lies on `grid`. A new kind of scan needs this, or a `Splitter`."""
        raise SettingError(f"a {type(self).__name__} is not one problem; a bundle's splitter cuts it into several")

    def with_added(self, change: Tensor) -> "Scan":
        """With the same noise, of an object whose image differs by `change`: (frame, z, y, x), in the image's units."""
        raise SettingError(f"probe cannot add lesions to a {type(self).__name__}")

    def figures(self, result: "Reconstruction") -> list[Figure]:
        """What the report should show of how the scan was corrected, given the `result` with its verdict."""
        return []


class Volumes(Protocol):
    """A volume (z, y, x) for each frame: a tensor, or something that makes each when it is asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, frame: int, /) -> Tensor: ...


@dataclass
class Reconstruction:
    """An image and the evidence to judge it by. The three tensors are float32 ([frame,] z, y, x) on the CPU.

    Attributes:
        image: the result.
        grid: where its voxels lie.
        plain: the reconstruction by the physics alone: zero-filled, FBP or OSEM.
        residual: the part of the data that the method's estimate leaves unexplained, seen as an image.
        diagnostics: figures about the fit.
        warnings: about the input and the fit.
        units: of the image: `HU`, `1/mm`, `Bq/mL`, or empty where they are the scanner's own.
        maps: further images (z, y, x) by name, such as those of materials.
        map_units: of all of those.
        frame_seconds: the time from one frame to the next, if the frames are a series in time.
        factors: of a low-rank series: `spatial` (rank, z, y, x) and `temporal` (rank, frame), both complex.
        fidelity: whether the data bears the image out; see `judge`.
        figures: further sections for the report.
        acquisition: facts of the scan for the output files, under DICOM's keywords and in its units. In MRI, a
            list has a value for each frame.
        frame_times: of each frame in seconds, where they were measured; they may be uneven.
        phase: of an MR image in radians, with its shape, if that was asked for.
        covered: as for `Scan`.
        evidence: what the loop hands to the local check, which then lets go of it.
        scores: that check's map ([frame,] z, y, x) in standard deviations, positive where the data asks for more.
        probe: how much of virtual lesions the method keeps, if that was asked for.
        plain_frames: each frame's own direct reconstruction, in a series whose `plain` is their root mean square.
        fits: how well each slice, frame or energy explains its data, for the verdict.
        postprocessed: what the config's `postprocessing` made of the image, as a `MetaTensor` (channel, x, y, z).
    """

    image: Tensor
    grid: ImageGrid
    plain: Tensor
    residual: Tensor
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    units: str = ""
    maps: dict[str, Tensor] = field(default_factory=dict)
    map_units: str = ""
    frame_seconds: float | None = None
    factors: dict[str, Tensor] = field(default_factory=dict)
    fidelity: dict[str, Any] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    acquisition: dict[str, Any] = field(default_factory=dict)
    frame_times: np.ndarray | None = None
    phase: Tensor | None = None
    covered: Tensor | None = None
    evidence: Evidence | None = None
    scores: Tensor | None = None
    probe: dict[str, Any] | None = None
    fits: list[Fit] = field(default_factory=list, repr=False)
    postprocessed: Any = None
    plain_frames: Volumes | None = field(default=None, repr=False)

    def times(self) -> np.ndarray | None:
        """Of each frame in seconds, if the frames have times."""
        if self.frame_times is not None or self.frame_seconds is None:
            return self.frame_times
        return self.frame_seconds * np.arange(len(self.image))

    def seconds_apart(self) -> float | None:
        """The usual time from one frame to the next, if time is all that they differ in."""
        if self.frame_seconds is not None or self.frame_times is None or "EchoNumbers" in self.acquisition:
            return self.frame_seconds
        return float(np.median(np.diff(self.frame_times)).round(6))

    def change(self) -> Tensor:
        """The image less the plain one. Of a series in time, that of their root mean squares, (z, y, x)."""
        if self.frame_seconds is None:
            return piecewise(torch.sub, self.image, self.plain)
        return self.image.norm(dim=0) / len(self.image) ** 0.5 - self.plain[0]
