"""CT: its problems and splitters, its training and test data, and what simulates a scan."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use

if TYPE_CHECKING:
    from hybrid_recon.ct.io.description import describe_geometry
    from hybrid_recon.ct.low_dose.detectability import DetectabilityStudy
    from hybrid_recon.ct.low_dose.eval_data import LowDoseCases, ValidationSlabs
    from hybrid_recon.ct.low_dose.eval_data import ValidationTwins as SlabTwins
    from hybrid_recon.ct.low_dose.low_contrast import LowContrastStudy
    from hybrid_recon.ct.low_dose.problem import Slab
    from hybrid_recon.ct.low_dose.raw_data import RawSlabs
    from hybrid_recon.ct.low_dose.splitter import Slabs
    from hybrid_recon.ct.low_dose.train_data import SlabStream
    from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
    from hybrid_recon.ct.simulate.scanners import clinical_scanner
    from hybrid_recon.ct.simulate.sinograms import WATER_PER_MM, simulate_counts, simulate_sinogram
    from hybrid_recon.ct.simulate.spectral import bin_spectra, materials_of, simulate_bins, tiled_detector, with_vials
    from hybrid_recon.ct.sparse_view.eval_data import CtCases, paper_geometry
    from hybrid_recon.ct.sparse_view.eval_data import ValidationTwins as SliceTwins
    from hybrid_recon.ct.sparse_view.splitter import CtSlices
    from hybrid_recon.ct.sparse_view.train_data import CtStream
    from hybrid_recon.ct.spectral.eval_data import SpectralCases, true_bins
    from hybrid_recon.ct.spectral.problem import Bins
    from hybrid_recon.ct.spectral.splitter import SpectralSlabs
    from hybrid_recon.ct.spectral.train_data import SpectralStream

__all__, __getattr__ = on_use(__name__)
