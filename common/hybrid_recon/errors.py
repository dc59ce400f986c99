"""The errors that the library raises on purpose. Each message is one line, fit to show to a user."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

# Each kind of scan: its name, and the bundle that takes it.
KINDS = {
    "mri": ("Cartesian MRI", "acs"),
    "mri_radial": ("radial MRI", "pd_unet or acs"),
    "mri_trajectory": ("non-Cartesian MRI", "acs"),
    "ct": ("CT", "pd_unet (few views), deep_ir (low dose) or dir_pcct (energy bins)"),
    "pet": ("PET", "hyper_dpr"),
    "mri_dynamic": ("dynamic MRI", "dip_multitasking"),
}


class HybridReconError(Exception):
    """Base of every error that a user can put right."""


class InputError(HybridReconError):
    """A file, or the data in it, cannot be used."""

    def __init__(self, cause: str, path: Path | None = None) -> None:
        super().__init__(cause, path)
        self.cause = " ".join(cause.split())
        self.path = path

    def __str__(self) -> str:
        return self.cause if self.path is None else f"{self.path}: {self.cause}"


class WrongBundleError(InputError):
    """Raw data of a kind that another bundle reconstructs."""

    def __init__(self, kind: str, taken: Iterable[str]) -> None:
        names = " or ".join(KINDS.get(other, (other,))[0] for other in taken)
        advice = f"use the bundle {KINDS[kind][1]}" if kind in KINDS else "give its class a `problem()`, or a splitter"
        super().__init__(f"is a {KINDS.get(kind, (kind,))[0]} scan, and this bundle takes {names}; {advice}")


class SettingError(HybridReconError, ValueError):
    """An option is unknown, or has a value that it cannot take."""


class ShapeError(HybridReconError, ValueError):
    """A tensor does not fit the operator that it was given to."""


@contextmanager
def as_input_error() -> Iterator[None]:
    """For settings that come from a file."""
    try:
        yield
    except SettingError as error:
        raise InputError(str(error)) from error


def root_cause(error: BaseException) -> BaseException:
    """The library's own error behind those that MONAI's config parser wraps around it, or else the innermost."""
    while not isinstance(error, HybridReconError) and error.__cause__ is not None:
        error = error.__cause__
    return error


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Exits with one line on Ctrl-C, or on an error that the user can put right. For front ends only."""
    try:
        yield
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None  # as shells give for Ctrl-C
    except Exception as error:
        cause = root_cause(error)
        if isinstance(cause, HybridReconError):
            raise SystemExit(f"error: {cause}") from None
        if isinstance(cause, OSError) and cause.strerror:
            raise SystemExit(f"error: {cause.filename or 'cannot write'}: {cause.strerror}") from None
        raise
