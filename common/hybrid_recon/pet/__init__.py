"""PET: its problem and splitter, its training and test data, and what simulates a scan."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use

if TYPE_CHECKING:
    from hybrid_recon.pet.calibration.attenuation import attenuation_factors, attenuation_from_ct
    from hybrid_recon.pet.calibration.decay import FLUORINE_18, Tracer
    from hybrid_recon.pet.comparison import PetComparison
    from hybrid_recon.pet.eval_data import PetCases
    from hybrid_recon.pet.problem import Emission
    from hybrid_recon.pet.scan import PetScan
    from hybrid_recon.pet.simulate.scans import coarsened, direct_scanner, expected_scan, with_noise
    from hybrid_recon.pet.simulate.uptake import nema_phantom
    from hybrid_recon.pet.splitter import Frames
    from hybrid_recon.pet.train_data import KnownScan, RandomPetScans

__all__, __getattr__ = on_use(__name__)
