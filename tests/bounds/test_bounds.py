import math

import pytest
import torch
from helpers import Function, rng
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchperf as tp

GRID = torch.linspace(-3, 3, 6001, dtype=torch.float64)[:, None]
LOSS = Function(lambda theta, z: torch.cos(3 * theta) + theta**2 / 8 + z, [0.0]).double()


def risk(thetas):
    return (torch.cos(3 * thetas) + thetas**2 / 8 + 0.5 * torch.sin(thetas))[:, 0]


def bounds_after(points, **options):
    """D(φ) is the single point sin(φ) / 2, so ε = 1/2 and the samples are exact."""
    deployed = torch.tensor(points, dtype=torch.float64)[:, None]
    samples = [(0.5 * torch.sin(phi),) for phi in deployed]
    return tp.PerformativeBounds(LOSS, deployed, samples, lipschitz=1, sensitivity=0.5, **options)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=5))
def test_bounds_hold_everywhere_and_meet_at_deployed_models(points):
    bounds = bounds_after(points)
    lower, upper = bounds(GRID)
    assert (lower <= risk(GRID) + 1e-12).all() and (risk(GRID) <= upper + 1e-12).all()
    assert_close(*bounds(bounds.deployed))


def test_radii_widen_and_the_range_clips():
    lower, upper = bounds_after([0.0], radii=0.25, loss_range=(0, 1.1))(GRID[3000:3001])
    assert (lower.item(), upper.item()) == pytest.approx((0.75, 1.1))


def test_pr_min_matches_a_dense_grid():
    bounds = bounds_after([-2.0, 0.3, 2.5])
    found = bounds.minimum(tp.Box(-3, 3), rng()).value
    assert found.item() == pytest.approx(bounds.upper(GRID).min().item(), abs=1e-3)


def test_bounds_are_differentiable_even_at_a_deployed_model():
    bounds = bounds_after([-2.0, 0.3])
    assert torch.autograd.gradcheck(bounds, GRID[500::1111].clone().requires_grad_())
    at = bounds.deployed.clone().requires_grad_()
    assert torch.autograd.grad(bounds.lower(at).sum(), at)[0].isfinite().all()


def test_rademacher_of_a_linear_class_is_the_norm_of_the_signed_mean():
    """With orthonormal rows, ‖Σ σ_j z_j‖ = √n whatever the signs."""
    linear = Function(lambda theta, z: z @ theta, torch.zeros(16))
    estimate = tp.rademacher(linear, tp.Ball(2.0), (torch.eye(16),), generator=rng())
    assert estimate.value == pytest.approx(2 / math.sqrt(16), rel=2e-3)
    assert estimate.complexity == pytest.approx(2, rel=2e-3) and estimate.standard_error < 1e-3


def test_rademacher_of_constants_is_the_mean_random_walk_within_its_standard_error():
    constant, n = Function(lambda theta, z: theta + 0 * z, [0.5]), 20
    exact = math.comb(n, n // 2) / 2**n  # E|Σσ| / n
    estimate = tp.rademacher(constant, tp.Box(0, 1), (torch.zeros(n),), generator=rng(), draws=400)
    assert estimate.standard_error == pytest.approx(math.sqrt((1 / n - exact**2) / 400), rel=0.15)
    assert abs(estimate.value - exact) < 3 * estimate.standard_error
    centered = tp.rademacher(constant, tp.Box(0, 1), (torch.zeros(n),), generator=rng(), centered=True)
    assert centered.value == pytest.approx(0, abs=1e-6)
