"""Fixtures that several files use."""

import monai  # noqa: F401  # Before ismrmrd, whose import brings back the warnings that pyproject.toml filters.
import numpy as np
import pytest

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.ct.simulate.anatomy import ct_head_phantom
from hybrid_recon.formats.images import write_nifti


@pytest.fixture(scope="session")
def ct_volumes(tmp_path_factory):
    """A folder with two heads of three slices, in HU."""
    folder = tmp_path_factory.mktemp("ct_volumes")
    for seed in range(2):
        head = 1000 * ct_head_phantom(160, np.random.default_rng(seed)).expand(3, -1, -1) - 1000
        write_nifti(folder / f"{seed}.nii.gz", head, np.diag([1.5, 1.5, 3, 1]))
    return folder


@pytest.fixture(scope="session")
def mri_images(tmp_path_factory):
    """A folder with two heads of one slice."""
    folder = tmp_path_factory.mktemp("mri_images")
    for seed in range(2):
        write_nifti(folder / f"{seed}.nii.gz", head_phantom((64, 56), np.random.default_rng(seed))[None], np.eye(4))
    return folder
