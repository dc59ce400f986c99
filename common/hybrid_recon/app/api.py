"""Reconstruction from Python."""

from os import PathLike
from pathlib import Path
from typing import Any

from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.engine.bundles import bundle_root


def reconstruct(scan: Scan | str | PathLike[str], bundle: str = "acs", **options: Any) -> Reconstruction:
    """Reconstructs a scan, or the file of one, as the bundle's `inference.json` does, but writes nothing.

    `options` are keys of that config, such as `method`, `weights` and `device`.
    """
    from hybrid_recon.engine.config import build  # MONAI takes seconds to import, and `load_scan` does not need it.

    reconstructor = build(bundle_root(bundle), "reconstructor", options)
    return reconstructor(scan if isinstance(scan, Scan) else reconstructor.load(Path(scan)))
