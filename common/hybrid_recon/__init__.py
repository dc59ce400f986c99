"""Medical images from raw data, by networks joined to the scanner's physics."""

from typing import TYPE_CHECKING, Any

from hybrid_recon._exports import on_use
from hybrid_recon.app import readers as _readers
from hybrid_recon.compat import names as _earlier
from hybrid_recon.formats import table as _table

if TYPE_CHECKING:
    from hybrid_recon._version import __version__
    from hybrid_recon.app.api import check, reconstruct
    from hybrid_recon.core.grid import ImageGrid
    from hybrid_recon.core.noise import Noise, PoissonNoise, UnevenNoise, WhiteNoise
    from hybrid_recon.core.problem import Problem
    from hybrid_recon.core.scan import Reconstruction, Scan
    from hybrid_recon.errors import HybridReconError, InputError, SettingError
    from hybrid_recon.formats.readers import load_scan

__all__, _public = on_use(__name__)
_earlier.install()
_table.register(_readers.FORMATS, _readers.DESCRIPTION_KINDS)


def __getattr__(name: str) -> Any:
    return _public(name) if name in __all__ else _earlier.submodule(__name__, name)


def __dir__() -> list[str]:
    return __all__
