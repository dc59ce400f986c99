"""One drawn scan, and the property that its run must have."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import yaml
from scipy import ndimage

from hybrid_recon import InputError, reconstruct

WRONG = 0.1  # the error of the worst slice, over the norm of the truth, once both are smoothed
_SMOOTHING_PIXELS = 1.5


class Draft(Protocol):
    """A scan before it is written, with its true image (z, y, x)."""

    bundle: str
    truth: np.ndarray

    def write(self, folder: Path, rng: np.random.Generator) -> Path: ...


D = TypeVar("D")


@dataclass(frozen=True)
class Flaw(Generic[D]):
    """`spoil` takes a draft, a strength from 0 to 1, and a generator. `cause` matches the words that name the flaw."""

    spoil: Callable[[D, float, np.random.Generator], None]
    cause: str
    suits: Callable[[D], bool] = lambda draft: True

    @property
    def name(self) -> str:
        return self.spoil.__name__


class Scanner(NamedTuple):
    draw: Callable[[np.random.Generator], Any]
    flaws: Sequence[Flaw[Any]]


@dataclass(frozen=True)
class Outcome:
    """`verdict` may also be `refused`, and then there is no `error`. `named` is whether a flaw's cause was given."""

    seed: int
    scan: str
    flaws: dict[str, float]
    verdict: str
    error: float | None
    named: bool
    said: list[str] = field(default_factory=list)

    @property
    def wrong(self) -> bool:
        return self.error is None or self.error > WRONG

    @property
    def holds(self) -> bool:
        """The image is right, or the run says that it is not and why; and a scan with no flaw does not fail."""
        if not self.flaws:
            return not self.wrong and self.verdict != "fail"
        return not self.wrong or (self.verdict != "pass" and self.named)


def describe(folder: Path, **content: Any) -> Path:
    """Writes a scan description. Arrays go to files of their own."""
    for key, value in content.items():
        if isinstance(value, np.ndarray):
            np.save(folder / f"{key}.npy", value)
            content[key] = f"{key}.npy"
    (path := folder / "scan.yaml").write_text(yaml.safe_dump(content), "utf-8")
    return path


def worst_error(image: np.ndarray, truth: np.ndarray) -> float:
    if image.shape != truth.shape:
        return float("inf")
    error, truth = (ndimage.gaussian_filter(each, _SMOOTHING_PIXELS, axes=(1, 2)) for each in (image - truth, truth))
    inside = truth > 0.05 * truth.max()
    return float(np.sqrt((np.square(error * inside).sum((1, 2)) / np.square(truth).sum((1, 2))).max()))


def run_trial(scanner: Scanner, seed: int, folder: Path, chosen: Sequence[str] | None = None) -> Outcome:
    """With up to three random flaws, or with the `chosen` ones, which are then strong."""
    rng = np.random.default_rng(seed)
    draft = scanner.draw(rng)
    possible = [flaw for flaw in scanner.flaws if flaw.suits(draft)]
    flaws = [possible[index] for index in sorted(rng.permutation(len(possible))[: rng.integers(4)])]
    strengths = {flaw.name: round(float(rng.random()), 2) for flaw in flaws}
    if chosen is not None:
        flaws, strengths = [flaw for flaw in possible if flaw.name in chosen], dict.fromkeys(chosen, 0.8)
    for flaw in flaws:
        flaw.spoil(draft, strengths[flaw.name], rng)
    path = draft.write(folder, rng)
    try:
        result = reconstruct(path, draft.bundle)
        verdict, error = result.fidelity["verdict"], worst_error(result.image.numpy(), draft.truth)
        said = [*result.fidelity["findings"].values(), *result.fidelity["outside_training"].values(), *result.warnings]
    except InputError as refusal:
        verdict, error, said = "refused", None, [str(refusal).replace(str(folder), "")]
    named = any(re.search(flaw.cause, sentence, re.IGNORECASE) for flaw in flaws for sentence in said)
    return Outcome(seed, f"{draft}, {path.suffix}, {draft.bundle}", strengths, verdict, error, named, said)
