"""MRI: its problems and splitters, its training and test data, and what simulates a scan."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use

if TYPE_CHECKING:
    from hybrid_recon.mri.calibration.cartesian import Calibration
    from hybrid_recon.mri.calibration.espirit import calibration_region
    from hybrid_recon.mri.cartesian.eval_data import EvaluationCases, ValidationProblems
    from hybrid_recon.mri.cartesian.loss import log_mse
    from hybrid_recon.mri.cartesian.problem import MODEL_ERROR, SenseProblem
    from hybrid_recon.mri.cartesian.splitter import Planes
    from hybrid_recon.mri.cartesian.train_data import TrainingPatches
    from hybrid_recon.mri.cartesian.volume_scores import VolumeScores
    from hybrid_recon.mri.coil_noise import CoilNoise
    from hybrid_recon.mri.dynamic.eval_data import DynamicCases
    from hybrid_recon.mri.dynamic.problem import FactorProblem
    from hybrid_recon.mri.dynamic.scan import FEWEST_PARTITIONS
    from hybrid_recon.mri.dynamic.series import Series, read_series
    from hybrid_recon.mri.dynamic.splitter import Factors
    from hybrid_recon.mri.guided.eval_data import GuidedCases
    from hybrid_recon.mri.guided.splitter import GuidedPlanes
    from hybrid_recon.mri.guided.train_data import GuidedStrips
    from hybrid_recon.mri.radial.eval_data import RadialCases
    from hybrid_recon.mri.radial.splitter import RadialSlices
    from hybrid_recon.mri.radial.train_data import RadialStream
    from hybrid_recon.mri.simulate.abdomen import FIELD_MM, Abdomen
    from hybrid_recon.mri.simulate.dynamic import dynamic_lines, simulate_dynamic
    from hybrid_recon.mri.simulate.kspace import simulate_kspace
    from hybrid_recon.mri.simulate.masks import sampling_mask
    from hybrid_recon.mri.trajectory.splitter import Trajectories
    from hybrid_recon.mri.undersampling import Undersampling
    from hybrid_recon.operators.coils import plain_image
    from hybrid_recon.operators.subspace import plane_by_plane, planes_of

__all__, __getattr__ = on_use(__name__)
