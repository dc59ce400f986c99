"""What `train.yaml` and `evaluate.yaml` may name, whatever the modality."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use

if TYPE_CHECKING:
    from hybrid_recon.core.fields import log_uniform, resample
    from hybrid_recon.engine.evaluation import ComparisonEvaluator, contenders
    from hybrid_recon.engine.lesion_loss import LesionLoss, lesion_metrics
    from hybrid_recon.engine.optimizer import Muon
    from hybrid_recon.engine.raw_scans import withheld_loss, withheld_metrics
    from hybrid_recon.engine.run_folder import RunFolder
    from hybrid_recon.engine.runtime import one_at_a_time
    from hybrid_recon.engine.schedule import Schedule
    from hybrid_recon.engine.slicewise.eval_data import ValidationSlices
    from hybrid_recon.engine.slicewise.raw_data import RawSlices
    from hybrid_recon.engine.subjects import Transform, as_transform, transformed
    from hybrid_recon.engine.training import Validator, to_device, trainable
    from hybrid_recon.engine.validation import ValidationShare
    from hybrid_recon.evaluation.comparison import RankComparison
    from hybrid_recon.evaluation.lesion_study import LesionStudy

__all__, __getattr__ = on_use(__name__)
