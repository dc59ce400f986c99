"""Emission physics and OSEM."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import ndtr

from helpers import error
from hybrid_recon.core.grid import ImageGrid
from hybrid_recon.operators import PetProjector
from hybrid_recon.operators.pet.geometry import span_segments
from hybrid_recon.pet.calibration.attenuation import attenuation_from_ct
from hybrid_recon.pet.problem import Emission
from hybrid_recon.pet.scan import PetScan
from hybrid_recon.solvers import Subset, osem
from pet_helpers import CYLINDER, PLANES, SMALL_PET, rows_of


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def test_a_gaussian_has_its_exact_integral_on_every_oblique_line_and_in_every_tof_bin():
    sizes = {"image_shape": (60, 56, 39), "voxel_mm": (2, 2, 2), "columns": 24, "column_mm": 4, "radius_mm": 90}
    tof = {"tof_bins": 7, "tof_bin_ps": 100, "tof_fwhm_ps": 200}
    geometry = replace(CYLINDER, rings=20, ring_mm=4, segments=span_segments(5, 17), **sizes, **tof)
    centre, sigma = np.array([14, -9, 5]), 9
    z, y, x = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * 2 for n in (39, 56, 60)), indexing="ij")
    blob = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / (2 * sigma**2))

    angle, s = np.radians(geometry.angles_deg)[:, None, None], geometry.axis_distances
    middle, difference, _ = np.array(rows_of(geometry)).T[:, :, None]
    slope = difference * 4 / (2 * np.sqrt(90**2 - s**2))
    offset = centre[0] - s * np.cos(angle), centre[1] - s * np.sin(angle), centre[2] - middle
    along = (-np.sin(angle) * offset[0] + np.cos(angle) * offset[1] + slope * offset[2]) / np.hypot(1, slope)
    whole = np.sqrt(2 * np.pi) * sigma * np.exp(-(sum(part**2 for part in offset) - along**2) / (2 * sigma**2))
    edges = np.array([-np.inf, *(np.arange(6) - 2.5) * 14.99, np.inf])[:, None, None, None]
    shares = np.diff(ndtr((edges - along) / np.hypot(sigma, 29.98 / 2.355)), axis=0)
    assert error(PetProjector(geometry)(torch.from_numpy(blob).float()), whole * shares) < 0.01


@pytest.mark.parametrize("name", ["planes, TOF", "span 3, TOF"])
def test_tof_bins_sum_to_the_sinogram_without_tof(name):
    geometry = SMALL_PET[name]
    x = random(*geometry.image_shape[::-1])
    assert error(PetProjector(geometry)(x).sum(0), PetProjector(geometry.without_tof())(x)) < 1e-5


def test_segments_are_those_of_real_scanners():
    mmr = replace(CYLINDER, rings=64, segments=span_segments(11, 60))
    assert mmr.segment_rows == [127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27]
    assert (mmr.ring_pair_rows() >= 0).sum() == 4084
    assert replace(CYLINDER, rings=45, segments=span_segments(2, 44)).segment_rows[::11] == [89, 65, 45, 21, 1]


def subsets_of(count, background):
    geometry = replace(PLANES, angles_deg=np.arange(24) * 7.5, columns=16)
    truth = 3 * random(3, 8, 9)
    subsets = []
    for first in range(count):
        operator = PetProjector(geometry.subset(slice(first, None, count)))
        counts = torch.poisson(operator(truth) + background, torch.Generator().manual_seed(first))
        subsets.append(Subset(operator, counts, torch.tensor(background), operator.H(torch.ones_like(counts))))
    return subsets, truth


@pytest.mark.parametrize("background", [0.0, 20.0])
def test_mlem_never_lowers_the_likelihood(background):
    (whole,), truth = subsets_of(1, background)
    x, likelihoods = torch.ones_like(truth), []
    for _ in range(25):
        x = osem([whole], x, iterations=1)
        expected = whole.expected(x).double()
        likelihoods.append(float((torch.xlogy(whole.counts, expected) - expected).sum()))
        assert background or float(expected.sum()) == pytest.approx(float(whole.counts.sum()), rel=1e-5)
    assert (np.diff(likelihoods) > 0).all()


def test_a_subset_does_about_the_work_of_an_iteration():
    (whole, truth), (parts, _) = subsets_of(1, 5.0), subsets_of(6, 5.0)
    start = torch.ones_like(truth)
    fast, slow, short = (
        osem(parts, start, iterations=4),
        osem(whole, start, iterations=24),
        osem(whole, start, iterations=4),
    )
    assert error(fast, truth) < 1.2 * error(slow, truth) < error(short, truth)


def test_ct_numbers_at_511_kev():
    assert attenuation_from_ct(torch.tensor([-3000.0, -1000, 0, 1000])).tolist() == pytest.approx(
        [0, 0, 0.0096, 0.0149], abs=1e-4
    )


def test_subsets_that_are_merged_and_updated_in_place_are_the_plain_ones(monkeypatch):
    geometry = replace(SMALL_PET["span 3, TOF"], angles_deg=np.arange(24) * 7.5)
    shape, grid = geometry.sinogram_shape, ImageGrid.centred(geometry.image_shape, geometry.voxel_mm)
    scan = PetScan((50 * random(*shape)).round(), geometry, grid, random(*shape[1:]) + 0.5, torch.full(shape, 0.1))
    emission = Emission(scan)
    emission.osem(None, 1, 8)
    plain = [
        Subset(each.operator, each.counts, each.background, each.sensitivity) for each in emission.subsets_of(scan, 4)
    ]
    monkeypatch.delattr(type(geometry), "without_tof")  # So no sensitivity can be projected anew.
    start = random(*plain[0].sensitivity.shape) + emission.first_image.max()
    merged, _ = emission.osem(start, 1, 4)
    assert error(merged, osem(plain, start * emission.seen(), iterations=1)) < 1e-5
