"""How a change of a magnitude image becomes one of k-space."""

from torch import Tensor

from hybrid_recon.core.evidence import smooth
from hybrid_recon.core.scan import Scan
from hybrid_recon.operators.fourier import resize_centred


def kspace_of(change: Tensor, scan: Scan) -> Tensor:
    """Like `scan.data`, for a `change` (frame, z, y, x) on its grid that has the phase of the tissue around it."""
    phase = smooth(scan.operator.H(scan.data), 2).sgn()
    return scan.operator(resize_centred(change, phase.shape[-3:]).view(phase.shape) * phase)
