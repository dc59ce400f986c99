"""What a bundle's methods, and its `inference.json`, may name beside `hybrid_recon` and the modalities."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use
from hybrid_recon.engine.bundles import find_shipped_packages

if TYPE_CHECKING:
    from hybrid_recon.app.batch import ReconstructionEvaluator
    from hybrid_recon.app.results import ResultFolders
    from hybrid_recon.app.scan_files import ScanFiles
    from hybrid_recon.core.head_phantom import head_phantom
    from hybrid_recon.core.method import joint, note, report_progress, stateless, without_weights
    from hybrid_recon.core.slices import Slice, SliceProblem
    from hybrid_recon.core.threads import solve_each
    from hybrid_recon.engine.bundles import root_of
    from hybrid_recon.engine.inference import Reconstructor, ReconstructorByKind
    from hybrid_recon.engine.loop import ScanInferer
    from hybrid_recon.engine.runtime import has_fast_bfloat16, pick_device
    from hybrid_recon.engine.workflow import check_options, configure
    from hybrid_recon.evaluation.probe import Probe
    from hybrid_recon.evaluation.verification import FidelityCheck
    from hybrid_recon.formats.examples import save_example
    from hybrid_recon.nn.acceleration import accelerate
    from hybrid_recon.nn.patchwise import Patchwise, PatchwiseInferer, early, whole
    from hybrid_recon.nn.weights import complete_state
    from hybrid_recon.settings import as_count, as_flag, as_list, as_number, choose, construct, suggestion

__all__, __getattr__ = on_use(__name__)
find_shipped_packages()
