"""Typed measurements with their geometry, and their calibration."""

from hybrid_recon.scans.calibration import Calibration, Plane, SenseProblem
from hybrid_recon.scans.cartesian import CartesianScan
from hybrid_recon.scans.grid import ImageGrid
from hybrid_recon.scans.scan import Reconstruction, Scan

__all__ = ["Calibration", "CartesianScan", "ImageGrid", "Plane", "Reconstruction", "Scan", "SenseProblem"]
