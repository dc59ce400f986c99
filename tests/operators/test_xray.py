"""The X-ray operators against exact ellipsoids, ASTRA and RTK. `test_operators` checks their algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from helpers import error
from hybrid_recon import SettingError
from hybrid_recon.operators import Fbp, XrayProjector, fbp
from hybrid_recon.operators.xray import walks
from scripts.peers.xray import Astra, Rtk
from xray_helpers import CONE, ELLIPSOIDS, FAN, PARALLEL, SMALL, exact_sinogram, voxelised

RNG = np.random.default_rng(0)
FEW_VIEWS = np.arange(12) * 31.0
FLAT_BODY = [((0, 0, 0), (28, 24, 7), 0.02), ELLIPSOIDS[1]]


def project(geometry, image):
    return XrayProjector(geometry)(torch.from_numpy(image))


@pytest.mark.parametrize(
    "geometry",
    [PARALLEL, FAN, replace(FAN, detector="arc"), CONE, replace(CONE, detector="arc", row_offset_mm=3).helical(12)],
    ids=["parallel", "fan", "arc", "cone", "helical"],
)
@pytest.mark.slow
def test_line_integrals_converge_to_those_of_exact_ellipsoids(geometry):
    heights = None if geometry.source_z_mm is None else geometry.source_z_mm[::30]
    geometry = replace(geometry, angles_deg=FEW_VIEWS, source_z_mm=heights, column_offset_mm=2.3)

    def error_with(voxels):
        slices = voxels // 2 if geometry.beam == "cone" else 1
        grid = replace(geometry, image_shape=(voxels, voxels, slices), voxel_mm=(60 / voxels, 52 / voxels, 16 / slices))
        return error(project(grid, voxelised(grid, FLAT_BODY)), exact_sinogram(grid, FLAT_BODY))

    assert error_with(96) < min(0.02, 0.6 * error_with(48))


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
@pytest.mark.parametrize("offset", [0, 2.3])
def test_astra_agrees(geometry, offset):
    geometry = replace(geometry, voxel_mm=(1.1, 1.1, 1), column_offset_mm=offset)
    image, peer = voxelised(geometry), Astra(geometry)
    sinogram = project(geometry, image)
    assert error(sinogram, peer.forward(image)) < 0.01
    assert (
        error(XrayProjector(geometry).H(sinogram), peer.adjoint(sinogram.numpy())) < 0.02
    )  # ASTRA's fan does not interpolate.


@pytest.mark.slow
def test_rtk_agrees():
    helix = replace(CONE, angles_deg=FEW_VIEWS, column_offset_mm=2.3, row_offset_mm=-1.5).helical(10)
    image = voxelised(helix, FLAT_BODY)
    assert error(project(helix, image), Rtk(helix).forward(image)) < 0.002
    sinogram = exact_sinogram(CONE)
    assert error(fbp(torch.from_numpy(sinogram), CONE), Rtk(CONE).fdk(sinogram)) < 0.01


@pytest.fixture
def knots(monkeypatch):
    """A small cone is resampled only at knots, as a large one is."""
    monkeypatch.setattr(walks, "_MOST_EXACT_VOXELS", 0)


NARROW = replace(CONE, angles_deg=FEW_VIEWS, image_shape=(70, 45, 43), rows=37, row_mm=1.1).helical(40)


def test_knots_move_nothing_along_z_and_blur_little(monkeypatch):
    geometry = replace(NARROW, source_z_mm=None)
    sloping = RNG.random((45, 70), np.float32) * np.arange(43, dtype=np.float32)[:, None, None]
    rough = RNG.random(sloping.shape, np.float32)
    knotted = [project(geometry, image) for image in (sloping, rough)]
    monkeypatch.setattr(walks, "_MOST_EXACT_VOXELS", 2**30)
    exact = [project(geometry, image) for image in (sloping, rough)]
    assert error(knotted[0], exact[0]) < 1e-5
    assert 1e-4 < error(knotted[1], exact[1]) < 3e-3


@pytest.mark.usefixtures("knots")
@pytest.mark.parametrize("seed", range(30))
def test_random_geometries_keep_an_exact_adjoint(seed):
    rng = np.random.default_rng(seed)
    geometry = replace(
        CONE,
        beam=("parallel", "fan", "cone")[seed % 3],
        angles_deg=rng.integers(-16, 16, 9) * 22.5,
        image_shape=tuple(rng.integers(1, 24, 3).tolist()),
        voxel_mm=tuple(np.exp(rng.uniform(-2, 1, 3))),
        columns=int(rng.integers(1, 40)),
        rows=int(rng.integers(1, 40)),
        row_mm=np.exp(rng.uniform(-3, 2)),
    )
    for operator in XrayProjector(geometry), Fbp(geometry):
        x, y = torch.rand(operator.domain_shape), torch.rand(operator.range_shape)
        products = operator(x).double() * y
        assert abs(products.sum() - (x * operator.H(y).double()).sum()) <= 1e-5 * products.abs().sum()


def test_a_subset_of_views_stays_in_place():
    geometry = SMALL["helical arc"]
    image = RNG.random(geometry.image_shape[::-1], np.float32)
    assert torch.equal(project(geometry.subset([5, 1]), image), project(geometry, image)[[5, 1]])


def scaled(geometry, factor):
    lengths = "column_mm", "source_to_center_mm", "source_to_detector_mm"
    voxel_mm = tuple(factor * size for size in geometry.voxel_mm)
    return replace(geometry, voxel_mm=voxel_mm, **{name: factor * getattr(geometry, name) for name in lengths})


HELIX = replace(CONE, angles_deg=np.arange(0, 1200, 2), rows=12, row_mm=1.25)
SCANS = {
    "parallel": PARALLEL,
    "parallel, 360° with both ends": replace(PARALLEL, angles_deg=np.arange(361)),
    "parallel, 270°": replace(PARALLEL, angles_deg=np.arange(270)),
    "parallel, golden angles": replace(PARALLEL, angles_deg=np.arange(200) * 111.246),
    "parallel, axis off centre": replace(PARALLEL, column_offset_mm=-9.3),
    "parallel, half a detector": replace(PARALLEL, angles_deg=np.arange(360), columns=72, column_offset_mm=19),
    "fan": FAN,
    "arc": replace(FAN, detector="arc"),
    "fan, descending past 360°": replace(FAN, angles_deg=np.arange(400, -50, -1)),
    "fan, uneven": replace(FAN, angles_deg=np.r_[0:120:0.5, 120:360:1.5]),
    "fan, short scan": replace(FAN, angles_deg=np.arange(300, 522)),
    "arc, short scan": replace(FAN, detector="arc", angles_deg=np.arange(260)),
    "fan, half a detector": replace(FAN, columns=76, column_offset_mm=-30),
    "cone": replace(CONE, row_offset_mm=2, column_offset_mm=1),
    "cone, short scan": replace(CONE, angles_deg=np.arange(225)),
    "helical, pitch 1": HELIX.helical(9),
    "helical arc, pitch 1.3, downward": replace(HELIX, detector="arc", column_offset_mm=0.3).helical(-11.7),
}


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.slow
def test_filtered_backprojection_gives_true_values_in_the_right_place(name):
    geometry = SCANS[name]
    image, truth = fbp(torch.from_numpy(exact_sinogram(geometry)), geometry).numpy(), voxelised(geometry)
    for value in (0.02, 0.04):
        flat = ndimage.minimum_filter(np.isclose(truth, value), (3, 5, 5))
        assert image[flat].mean() == pytest.approx(value, rel=0.01)
        assert image[flat].std() < 0.02 * value
    assert error(image, truth) < 0.07


@pytest.mark.parametrize("factor", [0.005, 5])
def test_the_size_of_a_pixel_does_not_change_attenuation(factor):
    sinogram = torch.from_numpy(exact_sinogram(FAN))
    assert error(fbp(factor * sinogram, scaled(FAN, factor)), fbp(sinogram, FAN)) < 1e-4
    assert error(project(scaled(FAN, factor), voxelised(FAN)), factor * project(FAN, voxelised(FAN))) < 1e-5


def test_windows_lower_noise_in_their_order_and_keep_the_mean():
    sinogram, noise = torch.from_numpy(exact_sinogram(FAN)), torch.randn(FAN.sinogram_shape)
    settings = [(name, 1) for name in ("ram-lak", "shepp-logan", "cosine", "hamming", "hann")] + [("hann", 0.5)]
    deviations = [fbp(noise, FAN, *setting).std().item() for setting in settings]
    assert deviations == sorted(deviations, reverse=True)
    assert fbp(sinogram, FAN, "hann", 0.5)[0, 28:38, 20:32].mean().item() == pytest.approx(0.02, rel=0.005)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"beam": "cones"}, "did you mean 'cone'"),
        ({"angles_deg": [0, np.nan]}, "one finite number for each view"),
        ({"source_to_center_mm": 30}, "reach the source's circle"),
        ({"source_to_detector_mm": 0}, "source_to_detector_mm must be above 0"),
        ({"image_shape": (64, 0, 1)}, "image_shape must be a whole number"),
        ({"source_z_mm": np.arange(360)}, "needs a cone beam"),
    ],
)
def test_impossible_geometries_are_refused(change, cause):
    with pytest.raises(SettingError, match=cause):
        replace(FAN, **change)
