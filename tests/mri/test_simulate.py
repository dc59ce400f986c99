import numpy as np
import pytest
import torch

from helpers import error, line_mask, rss
from hybrid_recon import SettingError
from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.mri.simulate.anatomy import vary_anatomy
from hybrid_recon.mri.simulate.kspace import simulate_kspace


@pytest.mark.parametrize("pattern", ["random_1d", "random_2d"])
@pytest.mark.parametrize("acceleration", [2, 3.5, 8])
def test_random_masks_have_their_acceleration_and_centre(pattern, acceleration):
    mask = line_mask((224, 101), acceleration, 16, pattern)
    assert 1 / mask.mean() == pytest.approx(acceleration, rel=0.02)
    assert mask[104:120, 42:58].all()
    assert (mask == mask[:, :1]).all() == (pattern == "random_1d")


@pytest.mark.parametrize("pattern", ["uniform_1d", "uniform_2d"])
@pytest.mark.parametrize("acceleration", [2, 3, 4, 6, 8])
def test_uniform_masks_are_lattices(pattern, acceleration):
    mask = line_mask((240, 120), acceleration, 0, pattern)
    assert 1 / mask.mean() == pytest.approx(acceleration, rel=0.02)
    assert len(set(np.diff(np.flatnonzero(mask.any(1))))) <= (1 if pattern == "uniform_1d" else 2)


def test_partial_fourier_drops_one_end():
    assert line_mask((64, 8), 1, partial_fourier=0.75)[:, 0].tolist() == [False] * 16 + [True] * 48


def test_an_unknown_mask_suggests_the_nearest():
    with pytest.raises(SettingError, match="did you mean 'random_1d'"):
        line_mask(pattern="random1d")


@pytest.mark.parametrize("shape", [(64, 48), (63, 49)])
def test_the_simulated_image_lies_where_the_object_does(shape):
    y, x = np.mgrid[: shape[0], : shape[1]]
    blob = np.exp(-((y - 20) ** 2 + (x - 30) ** 2) / 8)
    image = rss(simulate_kspace(torch.from_numpy(blob), np.random.default_rng(0), coils=1).truth) ** 2
    assert [(image * axis).sum() / image.sum() for axis in (y, x)] == pytest.approx([20, 30], abs=0.1)


def test_noise_has_the_asked_level_and_the_noise_scans_correlation():
    rng = np.random.default_rng(0)
    full = simulate_kspace(torch.ones(64, 64), rng, snr=10)
    noise = (full.measured - full.truth).flatten(1)
    assert rss(full.truth).mean() / noise.std().item() == pytest.approx(10, rel=0.1)
    assert error(full.noise.cov(), noise.cov()) < 0.15


def test_seeds_repeat_and_differ():
    image = head_phantom((48, 48), np.random.default_rng(0))
    first, again, other = (simulate_kspace(image, np.random.default_rng(seed)).measured for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert error(other, first) > 0.5


def test_variations_are_magnitude_images():
    rng = np.random.default_rng(0)
    for _ in range(20):
        image = vary_anatomy(head_phantom((48, 40), rng), rng)
        assert image.min() >= 0
        assert 0.1 < image.max() < 50
