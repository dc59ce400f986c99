"""Medical images from raw data, by networks joined to the scanner's physics."""

from hybrid_recon._version import __version__
from hybrid_recon.api import reconstruct
from hybrid_recon.errors import HybridReconError, InputError, SettingError
from hybrid_recon.io.scans import load_scan
from hybrid_recon.scans import Reconstruction, Scan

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
