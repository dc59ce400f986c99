"""Stored arrays as tensors."""

import numpy as np
import torch
from torch import Tensor

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_size

IMAGE_NOT_RAW = (
    "is an image, not raw data; reconstruction needs k-space, or a sinogram with a scan description. To train on "
    "images, give their folder to train.yaml; for a raw example, run `hybrid-recon simulate BUNDLE DIR`"
)


def as_complex_tensor(array: np.ndarray) -> Tensor:
    """A contiguous complex64 copy of an array of any byte order and layout."""
    check_size(array.shape, 8)
    with np.errstate(over="ignore", invalid="ignore"):
        return torch.from_numpy(np.array(array, np.complex64, order="C"))


def join_parts(array: np.ndarray) -> np.ndarray:
    """Complex values, from HDF5 records of a real and an imaginary part; other arrays pass through."""
    if array.dtype.names is None:
        return array
    if [name.lower()[0] for name in array.dtype.names] != ["r", "i"]:
        raise InputError(f"holds records of {', '.join(array.dtype.names)}, not numbers")
    real, imaginary = (array[name] for name in array.dtype.names)
    return real + np.complex64(1j) * imaginary


def require_raw(array: np.ndarray) -> None:
    if not np.iscomplexobj(array):
        raise InputError(f"holds real values, so it {IMAGE_NOT_RAW}")
