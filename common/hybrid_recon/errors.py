"""The errors that the library raises on purpose. Each message is one line, fit to show to a user."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

OTHER_KINDS = {
    "ct": ("CT", "deep_ir, pd_unet or dir_pcct"),
    "pet": ("PET", "hyper_dpr"),
    "mri_radial": ("radial MRI", "pd_unet"),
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


class UnsupportedScanError(InputError):
    """Raw data of a kind that no bundle of this release reconstructs."""

    def __init__(self, kind: str) -> None:
        name, bundles = OTHER_KINDS[kind]
        super().__init__(
            f"is a {name} scan, and acs takes Cartesian MRI; it needs {bundles}, which this release does not have "
            "(see `hybrid-recon list`)"
        )


class SettingError(HybridReconError, ValueError):
    """An option is unknown, or has a value that it cannot take."""


class ShapeError(HybridReconError, ValueError):
    """A tensor does not fit the operator that it was given to."""


def root_cause(error: BaseException) -> BaseException:
    """The library's own error behind those that MONAI's config parser wraps around it, or else the innermost."""
    while not isinstance(error, HybridReconError) and error.__cause__ is not None:
        error = error.__cause__
    return error


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Exits with one line on an error that the user can put right, however it is wrapped. For front ends only."""
    try:
        yield
    except Exception as error:
        cause = root_cause(error)
        if isinstance(cause, HybridReconError):
            raise SystemExit(f"error: {cause}") from None
        if isinstance(cause, OSError) and cause.strerror:
            raise SystemExit(f"error: {cause.filename or 'cannot write'}: {cause.strerror}") from None
        raise
