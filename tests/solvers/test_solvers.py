import numpy as np
import pytest
import scipy.optimize
import torch
from skimage.restoration import denoise_tv_chambolle

from helpers import error
from hybrid_recon.operators import Wavelet
from hybrid_recon.solvers import (
    admm,
    conjugate_gradient,
    fista,
    l1_distance,
    soft_threshold,
    total_variation,
    wavelet_l1,
)

RNG = np.random.default_rng(0)
A, Y, ANCHOR = RNG.normal(size=(12, 8)) / 6, RNG.normal(size=12), RNG.normal(size=8)
GRAM, ADJOINT_DATA = torch.from_numpy(A.T @ A), torch.from_numpy(A.T @ Y)
ZERO = torch.zeros(8, dtype=torch.float64)


def by_quadratic_programming(weight, anchor_weight):
    """argmin ½‖Ax − y‖² + weight ‖x‖₁ + anchor_weight ‖x − anchor‖₁, with bounds in place of the absolute values."""

    def cost(v):
        return 0.5 * np.sum((A @ v[:8] - Y) ** 2) + weight * v[8:16].sum() + anchor_weight * v[16:].sum()

    def bounds(v):
        x, near_zero, near_anchor = v.reshape(3, 8)
        return np.concatenate([near_zero - x, near_zero + x, near_anchor - x + ANCHOR, near_anchor + x - ANCHOR])

    return scipy.optimize.minimize(cost, np.ones(24), constraints={"type": "ineq", "fun": bounds}, tol=1e-13).x[:8]


@pytest.mark.parametrize("preconditioned", [False, True])
def test_cg_solves_a_complex_system(preconditioned):
    root = torch.randn(9, 6, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    matrix, target = root.mH @ root, root[0]
    jacobi = (lambda r: r / matrix.diagonal()) if preconditioned else None
    x = conjugate_gradient(matrix.mv, target, root[1], iterations=6, tolerance=0, preconditioner=jacobi)
    assert error(x, np.linalg.solve(matrix, target)) < 1e-8


def test_cg_of_no_data_is_zero():
    assert not conjugate_gradient(GRAM.mv, ZERO, iterations=5).any()


def test_cg_is_differentiable():
    def solve(target):
        return conjugate_gradient(GRAM.mv, target, iterations=3)

    assert torch.autograd.gradcheck(solve, ADJOINT_DATA.clone().requires_grad_())


def test_fista_solves_the_lasso():
    x = fista(GRAM.mv, ADJOINT_DATA, l1_distance(ZERO, 0.2), ZERO, iterations=500)
    assert error(x, by_quadratic_programming(0.2, 0)) < 1e-4


@pytest.mark.parametrize("coupling", [0.1, 1.0])
def test_admm_solves_two_non_smooth_terms(coupling):
    penalties = [l1_distance(ZERO, 0.2), l1_distance(torch.from_numpy(ANCHOR), 0.15)]
    x = admm(GRAM.mv, ADJOINT_DATA, penalties, ZERO, iterations=600, coupling=coupling)
    assert error(x, by_quadratic_programming(0.2, 0.15)) < 1e-3


def test_soft_threshold_keeps_the_phase():
    shrunk = soft_threshold(torch.tensor([3 + 4j, 0.1j, 0]), 1)
    assert torch.allclose(shrunk, torch.tensor([2.4 + 3.2j, 0, 0]))


def test_wavelet_shrinkage_keeps_the_mean():
    image = 5 + torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
    shrunk = wavelet_l1(Wavelet(image.shape), 10)(image, 1)
    assert shrunk.mean().item() == pytest.approx(image.mean().item(), rel=1e-5)
    assert shrunk.std() < 0.2


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.slow
def test_total_variation_agrees_with_scikit_image(phase):
    noisy = torch.randn(12, 15, generator=torch.Generator().manual_seed(0)) + (torch.arange(15) > 6)
    expected = denoise_tv_chambolle(noisy.numpy(), weight=0.6, eps=1e-9, max_num_iter=5000)
    assert error(total_variation(0.3, steps=3000)(phase * noisy[None], 2.0)[0], phase * expected) < 5e-3
    assert total_variation(0.3, non_negative=True, steps=50)(noisy - 0.5, 1.0).min() == 0
