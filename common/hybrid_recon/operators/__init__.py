"""Linear operators with exact adjoints."""

from typing import TYPE_CHECKING

from hybrid_recon._exports import on_use

if TYPE_CHECKING:
    from hybrid_recon.operators.blur import GaussianBlur
    from hybrid_recon.operators.blur import blur as gaussian_blur
    from hybrid_recon.operators.coils import CoilMaps, Sense
    from hybrid_recon.operators.fourier import Fourier, Sampling, fftc, ifftc
    from hybrid_recon.operators.linear import Diagonal, Identity, LinearOperator
    from hybrid_recon.operators.nufft import Nufft
    from hybrid_recon.operators.pet.geometry import PetGeometry
    from hybrid_recon.operators.pet.projector import PetProjector
    from hybrid_recon.operators.subspace import Subspace
    from hybrid_recon.operators.wavelet import Wavelet
    from hybrid_recon.operators.xray.fbp import Fbp, fbp
    from hybrid_recon.operators.xray.geometry import XrayGeometry
    from hybrid_recon.operators.xray.projector import XrayProjector

__all__, __getattr__ = on_use(__name__)


def __dir__() -> list[str]:
    return __all__
