import pytest
import torch
from helpers import rng
from torch.testing import assert_close

import torchperf as tp

STIFFNESS = torch.tensor([100.0, 1.0])


def stiff_bowl(thetas):
    return (STIFFNESS * (thetas - 2) ** 2).sum(-1)


@pytest.mark.parametrize("rotate", [False, True])
def test_a_minimum_on_the_sphere_matches_brute_force(rotate):
    center, angles = torch.tensor([0.3, -0.5]), torch.linspace(0, 6.3, 100_000)
    circle = center + torch.stack([angles.cos(), angles.sin()], 1)
    result = tp.Search(steps=300, rotate=rotate).minimize(stiff_bowl, tp.Ball(1, center), center, rng())
    assert_close(result.theta, circle[stiff_bowl(circle).argmin()], atol=2e-3, rtol=0)
    assert result.converged


def test_restarts_escape_the_local_minima_of_rastrigin():
    def rastrigin(thetas):
        return ((thetas - 1) ** 2 + 3 * (1 - torch.cos(2 * torch.pi * thetas))).sum(-1)

    space, start = tp.Box(-4, 4), torch.tensor([-3.0, 3.0])
    assert tp.Search(restarts=0).minimize(rastrigin, space, start, rng()).value > 10
    assert_close(tp.Search().minimize(rastrigin, space, start, rng()).theta, torch.ones(2), atol=1e-2, rtol=0)


def test_no_start_ends_worse_even_when_the_estimate_misleads():
    starts = torch.tensor([[1.0, 1.0], [2.0, 2.0]])
    result = tp.Search().descend(stiff_bowl, tp.Box(-4, 4), starts, estimate=lambda t: -stiff_bowl(t))
    assert torch.equal(result.thetas, starts)


def test_nan_regions_are_never_returned():
    result = tp.Search().minimize(
        lambda t: (t.sqrt() - 1).square().sum(-1), tp.Box(-4, 4), -torch.ones(1), rng()
    )
    assert result.theta.item() == pytest.approx(1, abs=1e-2)


def test_a_search_cut_short_says_so():
    assert (
        not tp.Search(steps=3, rate=0.3)
        .descend(stiff_bowl, tp.Box(-4, 4), torch.full((1, 2), -4.0))
        .converged
    )
