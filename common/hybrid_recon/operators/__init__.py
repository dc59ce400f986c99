"""Linear operators with exact adjoints."""

from hybrid_recon.operators.coils import CoilMaps, Sense
from hybrid_recon.operators.fourier import Fourier, Sampling, fftc, ifftc
from hybrid_recon.operators.linear import Identity, LinearOperator
from hybrid_recon.operators.wavelet import Wavelet

__all__ = ["CoilMaps", "Fourier", "Identity", "LinearOperator", "Sampling", "Sense", "Wavelet", "fftc", "ifftc"]
