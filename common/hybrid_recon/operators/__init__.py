"""Linear operators with exact adjoints."""

from hybrid_recon.operators.coils import CoilMaps, Sense
from hybrid_recon.operators.fourier import Fourier, Sampling, fftc, ifftc
from hybrid_recon.operators.linear import Identity, LinearOperator
from hybrid_recon.operators.nufft import Nufft
from hybrid_recon.operators.wavelet import Wavelet
from hybrid_recon.operators.xray.fbp import Fbp, fbp
from hybrid_recon.operators.xray.geometry import XrayGeometry
from hybrid_recon.operators.xray.projector import XrayProjector

__all__ = [
    "CoilMaps",
    "Fbp",
    "Fourier",
    "Identity",
    "LinearOperator",
    "Nufft",
    "Sampling",
    "Sense",
    "Wavelet",
    "XrayGeometry",
    "XrayProjector",
    "fbp",
    "fftc",
    "ifftc",
]
