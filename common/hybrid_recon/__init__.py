"""Medical images from raw data, by networks joined to the scanner's physics."""

from hybrid_recon._version import __version__
from hybrid_recon.app.api import reconstruct
from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.errors import HybridReconError, InputError, SettingError
from hybrid_recon.formats.readers import load_scan

__all__ = [
    "HybridReconError",
    "InputError",
    "Reconstruction",
    "Scan",
    "SettingError",
    "__version__",
    "load_scan",
    "reconstruct",
]
