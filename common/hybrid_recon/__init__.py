"""Medical images from raw data, by networks joined to the scanner's physics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybrid_recon import _moved
from hybrid_recon._version import __version__
from hybrid_recon.app import readers as _readers
from hybrid_recon.errors import HybridReconError, InputError, SettingError
from hybrid_recon.formats import table as _table

if TYPE_CHECKING:
    from hybrid_recon.app.api import check, reconstruct
    from hybrid_recon.core.scan import Reconstruction, Scan
    from hybrid_recon.formats.readers import load_scan

__all__ = [
    "HybridReconError",
    "InputError",
    "Reconstruction",
    "Scan",
    "SettingError",
    "__version__",
    "check",
    "load_scan",
    "reconstruct",
]

# These need torch, which takes seconds to import, so they are imported when they are first used.
_ON_USE = {
    "Reconstruction": "core.scan",
    "Scan": "core.scan",
    "check": "app.api",
    "load_scan": "formats.readers",
    "reconstruct": "app.api",
}

_moved.install()
_table.register(_readers.FORMATS, _readers.DESCRIPTION_KINDS)


def __getattr__(name: str) -> Any:
    if name in _ON_USE:
        return getattr(import_module(f"{__name__}.{_ON_USE[name]}"), name)
    return _moved.submodule(__name__, name)


def __dir__() -> list[str]:
    return __all__
