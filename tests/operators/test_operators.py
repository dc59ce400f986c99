"""One suite for every operator. A new operator needs one entry in CASES."""

import numpy as np
import pytest
import pywt
import sigpy.mri
import torch
from scipy import ndimage
from scipy.sparse import linalg as sparse

from helpers import error, fft, ifft
from hybrid_recon.errors import SettingError, ShapeError
from hybrid_recon.operators import (
    CoilMaps,
    Diagonal,
    Fbp,
    Fourier,
    GaussianBlur,
    Identity,
    Nufft,
    PetProjector,
    Sampling,
    Sense,
    Subspace,
    Wavelet,
    XrayProjector,
)
from hybrid_recon.operators.linear import Stacked
from hybrid_recon.operators.nufft import CoilNufft
from pet_helpers import SMALL_PET, lines_of_response
from xray_helpers import EVEN, SMALL, joseph, textbook_fbp


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def dft_matrix(size):
    index = np.arange(size) - size // 2
    return np.exp(-2j * np.pi * np.outer(index, index) / size) / np.sqrt(size)


def sigpy_sense(maps, mask):
    return lambda x: (
        sum(sigpy.mri.linop.Sense(m.numpy())(image) for m, image in zip(maps, x, strict=True)) * mask.numpy()
    )


def direct_transform(points):
    def transform(x):
        ny, nx = x.shape[-2:]
        along_x, along_y = (
            np.exp(-2j * np.pi * points[..., [axis]] * (np.arange(size) - size // 2) / size)
            for axis, size in enumerate((nx, ny))
        )
        return np.einsum("...yx,aby,abx->...ab", x, along_y, along_x) / np.sqrt(nx * ny)

    return transform


def coil_nufft(maps):
    return CoilNufft(maps, TRAJECTORY, 1e-6), lambda x: direct_transform(TRAJECTORY)(maps.numpy() * x)


def pywt_levels(name, levels, shift=(0, 0)):
    def transform(x):
        x = np.roll(x, shift, (-2, -1))
        for level in range(1, levels + 1):
            block = x[..., : 2 * (x.shape[-2] >> level), : 2 * (x.shape[-1] >> level)]
            low, (down, across, both) = pywt.dwt2(block, name, mode="periodization")
            block[...] = np.block([[low, across], [down, both]])
        return x

    return transform


def frame_by_frame(maps, weights, lines):
    def scan(u):
        frames = np.einsum("rl,lzyx,czyx->rczyx", weights, u, maps)
        return fft(frames, (2, 3))[np.arange(len(lines)), :, lines[:, 1], lines[:, 0]]

    return scan


DYNAMIC = noise(3, 5, 6, 4), noise(40, 2), torch.from_numpy(np.random.default_rng(0).integers((6, 5), size=(40, 2)))
MAPS, POINTS, LINES = noise(2, 4, 13, 10), noise(13, 10).real > 0, noise(1, 10).real > 0
FOURIER, SAMPLING = Fourier((4, 13, 10)), Sampling((4, 13, 10), POINTS)
TRAJECTORY = np.random.default_rng(0).uniform(-7, 7, (5, 30, 2))
CASES = {
    "identity": (Identity((3, 5)), lambda x: x),
    "fourier": (Fourier((2, 13, 10)), lambda x: dft_matrix(13) @ x @ dft_matrix(10)),
    "fourier 3D": (Fourier((5, 2, 6, 7), (0, 2, 3)), lambda x: sigpy.fft(x, axes=(0, 2, 3))),
    "nufft": (Nufft((3, 13, 10), TRAJECTORY), direct_transform(TRAJECTORY)),
    "nufft, on the grid": (Nufft((6, 7), np.dstack(np.meshgrid(range(-3, 4), range(-3, 3)))), fft),
    "coil nufft, by FINUFFT": coil_nufft(MAPS[0, :2]),
    "coil nufft, in the kernel": coil_nufft(noise(11, 13, 10)),
    "stacked": (Stacked([FOURIER, SAMPLING]), lambda x: np.stack([fft(x[0]), x[1] * POINTS.numpy()])),
    "sampling": (SAMPLING, lambda x: np.where(POINTS, x, 0)),
    "coil maps": (CoilMaps(MAPS), lambda x: np.einsum("zcyx,zyx->zcyx", MAPS, x)),
    "sense, points": (Sense(MAPS[:1], POINTS), sigpy_sense(MAPS[:1], POINTS)),
    "sense, lines": (Sense(MAPS[:1], LINES), sigpy_sense(MAPS[:1], LINES)),
    "sense, odd lines": (Sense(MAPS.mT, POINTS.T[:1]), sigpy_sense(MAPS.mT, POINTS.T[:1])),
    "sense, two sets": (Sense(MAPS, POINTS), sigpy_sense(MAPS, POINTS)),
    "wavelet": (Wavelet((2, 32, 48), "db4", 2), pywt_levels("db4", 2)),
    "wavelet, haar": (Wavelet((16, 16), "haar", 4), pywt_levels("haar", 4)),
    "wavelet, odd and shifted": (Wavelet((1, 37, 22), shift=(3, 5)), pywt_levels("db2", 4, (3, 5))),
    "product": (SAMPLING @ FOURIER @ CoilMaps(MAPS[0]), lambda x: sigpy_sense(MAPS[:1], POINTS)(x[None])),
    "sum": (SAMPLING + FOURIER, lambda x: x * POINTS.numpy() + fft(x)),
    "scaled": ((2 - 1j) * FOURIER, lambda x: (2 - 1j) * fft(x)),
    "diagonal": (Diagonal((4, 13, 10), MAPS[0, 0]), lambda x: x * MAPS[0, 0].numpy()),
    "blur": (GaussianBlur((5, 9, 8), [0, 2.3548200, 4.70964]), lambda x: ndimage.gaussian_filter(x, [0, 1, 2])),
    "subspace": (Subspace(*DYNAMIC), frame_by_frame(*(part.numpy() for part in DYNAMIC))),
    **{f"PET, {name}": (PetProjector(geometry), lines_of_response(geometry)) for name, geometry in SMALL_PET.items()},
    "adjoint": (FOURIER.H, ifft),
    **{f"projector, {name}": (XrayProjector(geometry), joseph(geometry)) for name, geometry in SMALL.items()},
    **{f"fbp, {name}": (Fbp(geometry), textbook_fbp(geometry)) for name, geometry in EVEN.items()},
}
every_operator = pytest.mark.parametrize("operator", [case[0] for case in CASES.values()], ids=CASES)


@pytest.mark.parametrize(("operator", "reference"), CASES.values(), ids=CASES)
@pytest.mark.slow
def test_agrees_with_an_independent_implementation(operator, reference):
    x = noise(*operator.domain_shape, seed=1)
    assert error(operator(x), reference(x.numpy().copy())) < 1e-5


@every_operator
def test_adjoint(operator):
    x = noise(*operator.domain_shape, seed=1)
    y = operator(x) + noise(*operator.range_shape, seed=2)  # Correlated, so that the products are far from zero.
    left, right = torch.vdot(operator(x).flatten(), y.flatten()), torch.vdot(x.flatten(), operator.H(y).flatten())
    assert abs(left - right) < 1e-5 * abs(left)


@every_operator
def test_gram(operator):
    x = noise(*operator.domain_shape, seed=1)
    assert error(operator.gram(x), operator.H(operator(x))) < 1e-5


@every_operator
@pytest.mark.parametrize("use", ["forward", "adjoint", "gram"])
def test_gradient_matches_finite_differences(operator, use):
    apply = {"forward": operator, "adjoint": operator.H, "gram": operator.gram}[use]
    shape = operator.range_shape if use == "adjoint" else operator.domain_shape
    x, target = noise(*shape, seed=1).requires_grad_(), apply(noise(*shape, seed=2))
    direction = x.detach() + noise(*shape, seed=3)

    def loss(point):
        return (apply(point) - target).abs().double().square().sum()

    (gradient,) = torch.autograd.grad(loss(x), x)
    slope = (loss(x + direction) - loss(x - direction)).item() / 2  # Exact, since the loss is quadratic.
    assert torch.vdot(gradient.flatten(), direction.flatten()).real.item() == pytest.approx(slope, rel=1e-4)


@every_operator
def test_shapes_and_untouched_arguments(operator):
    x, y = noise(*operator.domain_shape), noise(*operator.range_shape)
    assert operator(x).shape == operator.range_shape
    assert operator.H(y).shape == operator.gram(x).shape == operator.domain_shape
    assert torch.equal(x, noise(*x.shape))
    assert torch.equal(y, noise(*y.shape))
    for apply, tensor in ((operator, x), (operator.H, y), (operator.gram, x)):
        with pytest.raises(ShapeError, match="cannot take"):
            apply(tensor[..., 1:])


@every_operator
def test_a_real_image_is_a_complex_one_and_gets_a_real_gradient(operator):
    x = noise(*operator.domain_shape).real.clone().requires_grad_()
    assert error(operator(x).detach(), operator(x.detach() + 0j)) < 1e-5
    operator(x).abs().square().sum().backward()
    assert error(x.grad, 2 * operator.gram(x.detach() + 0j).real) < 1e-5


def test_mismatched_operators_are_refused():
    with pytest.raises(ShapeError, match="cannot follow"):
        FOURIER @ Identity((3, 5))
    with pytest.raises(ShapeError, match="cannot be added"):
        FOURIER + Identity((3, 5))
    with pytest.raises(ShapeError, match="does not fit"):
        Sense(MAPS, POINTS.T)
    with pytest.raises(SettingError, match="orthogonal"):
        Wavelet((8, 8), "bior2.2")


@every_operator
def test_leading_axes_are_a_batch(operator):
    x = noise(2, 1, *operator.domain_shape).requires_grad_()
    y = operator(x)
    assert y.shape == (2, 1, *operator.range_shape)
    assert torch.equal(y[1, 0], operator(x[1, 0]))
    y.abs().square().sum().backward()
    assert error(x.grad, 2 * operator.gram(x.detach())) < 1e-5


@every_operator
@pytest.mark.slow
def test_the_norm_is_the_largest_singular_value(operator):
    def gram(vector):
        return operator.gram(torch.from_numpy(vector).to(torch.complex64).view(operator.domain_shape)).flatten().numpy()

    size = int(np.prod(operator.domain_shape))
    matrix = sparse.LinearOperator((size, size), gram, dtype=np.complex64)
    largest = abs(sparse.eigs(matrix, 1, v0=noise(size).numpy(), tol=1e-3)[0][0]) ** 0.5
    assert 0.97 * largest < operator.norm() < 1.002 * largest


@every_operator
def test_a_moved_operator_is_the_same_map(operator):
    x = noise(*operator.domain_shape)
    assert torch.equal(operator.to("cpu")(x), operator(x))


@pytest.mark.slow
def test_moving_reaches_the_tensors_of_every_part_and_leaves_the_original():
    sense = Sense(MAPS, POINTS)
    product = 2 * (sense.H @ sense)
    assert product.to("meta")(torch.empty(sense.domain_shape, dtype=MAPS.dtype, device="meta")).is_meta
    with pytest.raises(RuntimeError, match="device"):
        product(torch.empty(sense.domain_shape, dtype=MAPS.dtype, device="meta"))
    assert product(noise(*sense.domain_shape)).isfinite().all()
