"""Each kernel that stands in for a plain path gives that path's result, and is the one that runs."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

from acs_bundle.layers import Residual
from deep_ir_bundle.dense_block import DenseBlock
from dir_pcct_bundle.vsr import _ResidualBlock
from helpers import error
from hybrid_recon.nn import _winograd, _winograd_gradient, acceleration
from hybrid_recon.nn.acceleration import accelerate
from hybrid_recon.operators import CoilMaps, Nufft, Sense, Subspace, _line_sense, _subspace_gram
from hybrid_recon.operators._box import box_mean
from hybrid_recon.operators._coil_gridding import CoilGridding
from hybrid_recon.operators.nufft import CoilNufft


def noise(*shape, dtype=torch.complex64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize(("columns", "in_kernel"), [(320, True), (2 * 3 * 7, True), (9 * 31, True), (2 * 37, False)])
def test_the_gram_of_whole_lines_at_each_radix(monkeypatch, columns, in_kernel):
    calls = calls_of(monkeypatch, _line_sense, "_gram")
    sense = Sense(noise(2, 3, 11, columns), noise(1, columns).real > 0)
    x = noise(*sense.domain_shape, seed=1)
    assert error(sense.gram(x), sense.H(sense(x))) < 1e-5
    assert len(calls) == in_kernel


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5])
def test_gridding_all_coils_at_once_keeps_its_tolerance(monkeypatch, tolerance):
    calls, maps = calls_of(monkeypatch, CoilGridding, "forward"), noise(8, 40, 33)
    trajectory, x = np.random.default_rng(0).uniform(-16, 16, (700, 2)), noise(1, 40, 33, seed=1)
    exact = Nufft(maps.shape, trajectory, 1e-7)(CoilMaps(maps)(x[0]))
    assert error(CoilNufft(maps, trajectory, tolerance)(x), exact) < 2 * tolerance
    assert calls


def features(channels, rows=13, columns=22):
    return noise(3, channels, rows, columns, dtype=torch.float32).contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("kind", [nn.Conv2d, nn.ConvTranspose2d])
@pytest.mark.parametrize(("inputs", "outputs", "padding", "bias"), [(16, 32, 1, True), (21, 19, (0, 1), False)])
def test_a_fast_convolution_is_torchs_and_follows_its_weights(monkeypatch, kind, inputs, outputs, padding, bias):
    calls = calls_of(monkeypatch, _winograd, "convolve")
    layer, x = accelerate(kind(inputs, outputs, 3, padding=padding, bias=bias)), features(inputs)
    for done in range(2):
        plain = kind.forward(layer, x).detach()
        with torch.no_grad():
            assert error(layer(x), plain) < 1e-5
            layer.weight.mul_(-2)
        assert len(calls) == done + 1


def fused_step(layer, x):
    optimizer = torch.optim.AdamW(layer.parameters(), 0.1, fused=True)
    layer(x).square().sum().backward()
    optimizer.step()


CHANGES = {
    "a fused optimiser": fused_step,
    "weight.data": lambda layer, _: layer.weight.data.mul_(-2),
    "one value, through NumPy": lambda layer, _: np.put(layer.weight.detach().numpy(), -1, 9),
    "new weights": lambda layer, _: layer.load_state_dict(nn.Conv2d(16, 16, 3).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("gradients", [False, True])
def test_no_change_of_the_weights_leaves_stale_filters(change, gradients):
    layer, x = accelerate(nn.Conv2d(16, 16, 3, padding=1)), features(16)
    with torch.set_grad_enabled(gradients):
        before = layer(x).detach()
    change(layer, x)
    with torch.set_grad_enabled(gradients):
        assert error(layer(x).detach(), nn.Conv2d.forward(layer, x).detach()) < 1e-5 < error(layer(x).detach(), before)


@pytest.mark.parametrize(("kind", "width"), [(DenseBlock, 32), (DenseBlock, 48), (_ResidualBlock, 20), (Residual, 16)])
@pytest.mark.parametrize("slices", [1, 3])
def test_a_block_in_kernels_is_the_block(kind, width, slices):
    block, x = kind(width), features(width)[:slices]
    plain, fast = block(x).detach(), deepcopy(accelerate(deepcopy(block)))
    assert fast.forward.func is acceleration._block
    assert fast.forward.args[0] is fast
    assert list(fast.state_dict()) == list(block.state_dict())
    with torch.no_grad():
        assert error(fast(x) - x, plain - x) < 1e-5
        spoilt = x.clone()
        spoilt[0, 0, 5, 5] = torch.nan
        assert fast(spoilt).isnan().any()
    fast(x).sum().backward()
    assert all(each.grad.any() for each in fast.parameters())
    assert error(torch.jit.script(fast)(x).detach(), plain) < 1e-6


@pytest.mark.parametrize("between", [torch.tanh, nn.functional.relu6, nn.functional.leaky_relu])
def test_a_block_that_only_looks_residual_keeps_its_own_forward(between):
    class Other(Residual):
        def forward(self, x):
            return x + self.second(between(self.first(x)))

    block, x = Other(16), 20 * features(16)
    with torch.no_grad():
        assert error(accelerate(deepcopy(block))(x), block(x)) < 1e-5


def test_a_box_mean_is_scipys():
    images = noise(5, 300, 401, dtype=torch.float32)
    assert error(box_mean(images, 5), ndimage.uniform_filter(images.numpy(), (1, 5, 5), mode="nearest")) < 1e-5


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv2d(18, 35, 3, padding=1),
        nn.Conv2d(8, 4, 3, padding=(0, 1), bias=False),
        nn.Conv2d(16, 16, 3, padding=3, dilation=3),
        nn.ConvTranspose2d(16, 24, 3, padding=1),
    ],
)
def test_a_trained_fast_convolution_has_torchs_gradients(monkeypatch, layer):
    calls = [
        calls_of(monkeypatch, *each) for each in ((_winograd, "convolve"), (_winograd_gradient, "weight_gradient"))
    ]
    layers = accelerate(deepcopy(layer)), deepcopy(layer)
    x = noise(2, layer.in_channels, 21, 38, dtype=torch.float32).requires_grad_()
    for _ in range(2):  # The second round needs the filters of the changed weights.
        fast, plain = ([y := each(x), *torch.autograd.grad(y.sin().sum(), [x, *each.parameters()])] for each in layers)
        assert max(error(a.detach(), b.detach()) for a, b in zip(fast, plain, strict=True)) < 2e-5
        with torch.no_grad():
            for each in layers:
                each.weight.mul_(-0.5)
    assert list(map(len, calls)) == [4, 2]


@pytest.mark.parametrize(("coils", "nz", "ny", "in_kernel"), [(11, 6, 89, True), (8, 1, 20, True), (2, 5, 6, False)])
def test_the_gram_of_a_subspace(monkeypatch, coils, nz, ny, in_kernel):
    calls, lines = (
        calls_of(monkeypatch, _subspace_gram, "grams"),
        np.random.default_rng(0).integers((ny, nz), size=(90, 2)),
    )
    operator = Subspace(noise(coils, nz, ny, 5), noise(90, 3), torch.from_numpy(lines)).planes(torch.tensor([3, 0]))
    x = noise(*operator.domain_shape, seed=1)
    expected = operator.H(operator(x))
    assert error(operator.grams(x, 2j * operator.kernel), torch.stack([expected, 2j * expected])) < 1e-5
    assert len(calls) == in_kernel


@pytest.mark.parametrize(("coils", "nz", "ny"), [(11, 7, 22), (3, 1, 13), (8, 6, 9)])
def test_the_adjoint_of_a_subspace(monkeypatch, coils, nz, ny):
    calls = calls_of(monkeypatch, _subspace_gram, "adjoint")
    maps, lines = noise(coils, nz, ny, 3), torch.from_numpy(np.random.default_rng(0).integers((ny, nz), size=(90, 2)))
    operator = Subspace(maps, noise(90, 3), lines)
    fast = operator.H(y := noise(*operator.range_shape, seed=1))
    monkeypatch.setattr(Subspace, "_has_kernels", lambda *_: False)
    assert error(fast, operator.H(y)) < 1e-5
    assert len(calls) == 1
