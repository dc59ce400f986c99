"""Linear operators with exact adjoints."""

from hybrid_recon.operators.blur import GaussianBlur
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

__all__ = [
    "CoilMaps",
    "Diagonal",
    "Fbp",
    "Fourier",
    "GaussianBlur",
    "Identity",
    "LinearOperator",
    "Nufft",
    "PetGeometry",
    "PetProjector",
    "Sampling",
    "Sense",
    "Subspace",
    "Wavelet",
    "XrayGeometry",
    "XrayProjector",
    "fbp",
    "fftc",
    "ifftc",
]
