"""The coil maps and the noise of one scan, on other anatomy."""

import numpy as np
import pytest
import torch

from helpers import error
from hybrid_recon import InputError
from hybrid_recon.core.fields import coordinates
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.formats.images import write_nifti
from hybrid_recon.mri.calibration.cartesian import Calibration
from hybrid_recon.mri.cartesian.train_data import TrainingPatches
from hybrid_recon.mri.radial.eval_data import RadialCases
from hybrid_recon.mri.simulate.dressing import MeasuredArray
from hybrid_recon.mri.simulate.kspace import simulate_kspace
from hybrid_recon.operators import fftc

Y, X = coordinates((96, 96))
HEAD = head_phantom((64, 56), np.random.default_rng(0))
COLOURING = torch.tensor([[1, 0, 0, 0], [0.8j, 0.6, 0, 0], [0, 0, 2, 0], [0, 0, 0, 0.5]])


def true_maps(x, y):
    """Four coils on the sides, for coordinates in half-widths of the object."""
    return torch.stack([torch.exp((0.6 + 0.4j) * along) for along in torch.broadcast_tensors(x, y, -x, -y)])


def scanned_disc():
    noise = torch.randn(4, 96, 96, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    disc = torch.hypot(X - 0.1, Y) < 0.6
    return fftc(true_maps((X - 0.1) / 0.6, Y / 0.6) * disc) + 0.02 * torch.tensordot(COLOURING, noise, 1)


def covariance(noise):
    return (found := noise @ noise.mH) / found.trace()


def test_the_maps_and_the_noise_are_those_of_the_scan():
    array = MeasuredArray.of(scanned_disc())
    y, x = (1.5 * axis for axis in coordinates(array.maps.shape[1:]))
    inside = torch.hypot(x, y) < 0.85
    found, true = (maps[:, inside] / maps[:, inside].norm(dim=0) for maps in (array.maps, true_maps(x, y)))
    assert error(found, true) < 0.03
    assert array.maps.norm(dim=0).min() > 0.5
    full = simulate_kspace(HEAD, np.random.default_rng(0), array=array)
    assert error(covariance((full.measured - full.truth).flatten(1)), covariance(COLOURING)) < 0.08
    assert len(simulate_kspace(HEAD, np.random.default_rng(0), coils=2, array=array).measured) == 2


def test_one_coil_is_no_array():
    assert MeasuredArray.of(scanned_disc()[:1]) is None


@pytest.mark.slow
def test_training_and_evaluation_take_the_folders_array(tmp_path):
    images = '[{"file": "head.nii", "kind": "mri", "split": "train"}'
    write_nifti(tmp_path / "head.nii", HEAD[None], np.eye(4))
    (tmp_path / "manifest.json").write_text(images + "]")
    with pytest.raises(InputError, match="no fully sampled scan of four coils"):
        RadialCases(tmp_path, "train", side=32, dressed=True)[0]
    np.save(tmp_path / "disc.npy", scanned_disc().numpy())
    (tmp_path / "manifest.json").write_text(images + ', {"file": "disc.npy", "kind": "kspace", "split": "train"}]')
    for share, coils in ((0, 8), (1, 4)):
        problem, _ = next(iter(TrainingPatches(tmp_path, Calibration(), dressed_share=share)))
        assert problem.mixing.shape[1] == coils
        assert RadialCases(tmp_path, "train", side=32, dressed=bool(share))[0].scan.summary()["coils"] == coils
