"""Reconstruction from Python."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybrid_recon.core.scan import Reconstruction, Scan
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.surroundings import surroundings_kept
from hybrid_recon.formats.readers import load_scan

if TYPE_CHECKING:
    from hybrid_recon.app.audit import GivenImage


def reconstruct(
    scan: Scan | str | PathLike[str], bundle: str | PathLike[str] = "acs", **options: Any
) -> Reconstruction:
    """Reconstructs a scan as the bundle's `inference.json` does, but writes nothing.

    Args:
        scan: from `load_scan`, or its file.
        bundle: one of those that `hybrid-recon list` shows, or the folder of another.
        options: keys of that config, such as `method`, `weights` and `device`. The `method` may be a function of your
            own, `method(problem, network) -> image`; see `Problem`.

    Returns:
        The image (z, y, x), with its grid, its units and the verdict of the fidelity check.

    Example:
        >>> import numpy, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(path := pathlib.Path(folder, "kspace.npy"), numpy.ones((32, 24), complex))
        ...     reconstruct(path, "acs", method="zero_filled").image.shape
        torch.Size([1, 32, 24])
    """
    with surroundings_kept():
        from hybrid_recon.engine.config import build  # MONAI takes seconds to import, and `load_scan` does not need it.

        reconstructor = build(bundle_root(bundle), "reconstructor", options)
        return reconstructor(scan if isinstance(scan, Scan) else reconstructor.load(Path(scan)))


def check(
    scan: Scan | str | PathLike[str], image: "GivenImage", residual_tolerance: float | None = None
) -> dict[str, Any]:
    """Checks any tool's image against the scan's data, as every run checks its own.

    Args:
        scan: from `load_scan`, or its file.
        image: ([frame or energy,] z, y, x) on the scan's grid, in the units that `reconstruct` gives; or its file.
        residual_tolerance: the share of the data, beyond its noise, that it may leave unexplained.

    Returns:
        The `fidelity` of `report.json`, with its `verdict` and `spots`.
    """
    with surroundings_kept():
        from hybrid_recon.app.audit import audit  # It needs MONAI too.

        return audit(scan if isinstance(scan, Scan) else load_scan(scan), image, residual_tolerance).fidelity
