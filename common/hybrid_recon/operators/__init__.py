"""Linear operators with exact adjoints."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybrid_recon.operators.coils import CoilMaps, Sense
from hybrid_recon.operators.fourier import Fourier, Sampling, fftc, ifftc
from hybrid_recon.operators.linear import Diagonal, Identity, LinearOperator

if TYPE_CHECKING:
    from hybrid_recon.operators.blur import GaussianBlur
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

# Each is imported when it is first used, since one modality needs nothing of another's kernels.
_ON_USE = {
    "GaussianBlur": "blur",
    "Nufft": "nufft",
    "PetGeometry": "pet.geometry",
    "PetProjector": "pet.projector",
    "Subspace": "subspace",
    "Wavelet": "wavelet",
    "Fbp": "xray.fbp",
    "fbp": "xray.fbp",
    "XrayGeometry": "xray.geometry",
    "XrayProjector": "xray.projector",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_USE:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_ON_USE[name]}"), name)


def __dir__() -> list[str]:
    return __all__
