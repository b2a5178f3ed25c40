"""The paper's lemma, propositions and examples, with exact feedback."""

import math

import numpy as np
import pytest
import torch
from helpers import grid, rng
from hypothesis import given
from hypothesis import strategies as st

import torchperf as tp
from torchperf import theory
from torchperf.environments import PaperExample
from torchperf.optim.covers import build_net, meets_ball
from torchperf.scenarios.paper import PROBLEMS

LINE = grid(-5, 5, 1, 4001).double()
EXAMPLES = st.builds(
    PaperExample, st.tuples(*(st.floats(-high, high) for high in (2, 2, 1, 9, 1))), st.floats(-0.7, 0.7)
)
POINTS = st.lists(st.floats(-5, 5), min_size=1, max_size=6).map(lambda p: torch.tensor(p).double()[:, None])


def exact_bounds(example, deployed):
    samples = [(example.alpha * phi,) for phi in deployed]
    return tp.PerformativeBounds(
        example.loss, deployed, samples, lipschitz=1 / 16, sensitivity=abs(example.alpha)
    )


@given(EXAMPLES, POINTS)
def test_lemma_1_and_the_black_box_bounds_that_follow(example, deployed):
    slope = theory.risk_lipschitz(
        lipschitz_in_theta=example.lipschitz_in_theta, lipschitz=1 / 16, sensitivity=abs(example.alpha)
    )
    risks = example.risks(LINE)
    assert (risks.diff().abs() <= slope * LINE[:, 0].diff() + 1e-12).all()
    lower, upper = tp.LipschitzBounds(deployed, example.risks(deployed), lipschitz=slope)(LINE)
    tight_lower, tight_upper = exact_bounds(example, deployed)(LINE)
    assert (torch.stack([lower, tight_lower, risks, tight_upper, upper]).diff(dim=0) >= -1e-12).all()


@given(EXAMPLES, st.floats(0.2, 3))
def test_a_cover_estimates_the_risk_everywhere(example, radius):
    net = theory.cover(example.space, radius, LINE[0], rng())
    error = exact_bounds(example, net).estimate(LINE) - example.risks(LINE)
    assert error.abs().max() <= 1.01 * radius * abs(example.alpha) / 16 + 1e-12


@given(EXAMPLES, POINTS)
def test_suboptimality_is_at_least_pr_lb_minus_pr_min(example, deployed):
    bounds, risks = exact_bounds(example, deployed), example.risks(LINE)
    least = bounds.minimum(example.space, rng(), tp.Search(steps=10)).value
    assert (risks - risks.min() >= bounds.lower(LINE) - least - 1e-4).all()


@pytest.mark.parametrize("name", ["figure-1", "figure-3", "rough", "ackley-2", "rastrigin-2"])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_gradient_search_agrees_with_a_dense_grid(name, side):
    """The optimum of figure-1 is on the boundary; the others are inside."""
    problem = PROBLEMS[name]()
    theta, edge = tp.get_theta(problem.loss), problem.space.high.item()
    deployed = problem.space.sample(6, theta, rng())
    samples = [problem.environment.sample(phi, 8, rng(1)) for phi in deployed]
    constants = {"lipschitz": problem.known["lipschitz"], "sensitivity": problem.known["sensitivity"]}
    objective = getattr(tp.PerformativeBounds(problem.loss, deployed, samples, **constants), side)
    dense = objective(grid(-edge, edge, len(theta), 20_001 if len(theta) == 1 else 401))
    found = tp.Search(restarts=16, neighbours=8).minimize(objective, problem.space, theta, rng())
    assert found.value.item() == pytest.approx(dense.min().item(), abs=1e-3)


def test_gradient_search_finds_a_multi_modal_optimum_on_the_boundary_of_a_plane():
    def risks(thetas):
        return torch.cos(4 * thetas).sum(1) / 4 + thetas[:, 0] * (1 + torch.sin(3 * thetas[:, 1]) / 3)

    found, dense = tp.Search().minimize(risks, tp.Box(-2, 2), torch.zeros(2), rng()), grid(-2, 2, 2, 801)
    assert found.theta[0] == -2 and found.value.item() == pytest.approx(risks(dense).min().item(), abs=1e-4)


def ring(thetas):
    return (thetas.norm(dim=1) - 1).abs() - 0.01


def test_a_net_covers_a_thin_set_with_separated_members():
    net = build_net(tp.Box(-3, 3), 0.3, ring, torch.zeros(1, 2), 100, rng())
    dense = grid(-3, 3, 2, 601)
    assert (ring(net) <= 0).all() and torch.pdist(net).min() > 0.3
    assert torch.cdist(dense[ring(dense) <= 0], net).amin(1).max() < 0.33


def test_whether_a_ball_meets_a_set_matches_geometry():
    centres = torch.tensor([[1.0, 0], [0.55, 0], [0.45, 0], [1.0, 1.0], [1.2, 1.2]])
    assert meets_ball(tp.Box(-3, 3), centres, 0.5, ring, rng()).tolist() == [True, True, False, True, False]


def test_a_cover_that_would_be_too_large_is_refused():
    with pytest.raises(tp.InputError, match="more than 5,000 points"):
        theory.cover(tp.Ball(1), 0.1, torch.zeros(30), rng())


def test_example_2_has_a_smaller_sequential_zooming_dimension():
    thetas = torch.tensor(
        [[0, 0], [1 / 2, 0], [1 / 4, math.sqrt(3) / 4], [-0.5, 0], [0.2, 0.1]], dtype=torch.float64
    )
    risks = torch.tensor([0, 1 / 8, 15 / 64, 1, 1])
    assert theory.zooming_dimension(thetas, risks, 1 / 32) == pytest.approx(math.log(2, 6), abs=1e-5)  # 0.39
    assert theory.sequential_zooming_dimension(thetas, risks.expand(5, 5), 1 / 32) <= math.log(1.5, 6)


def test_models_that_cannot_eliminate_each_other_all_count():
    thetas, risks = torch.tensor([[0.0], [0.5], [1.0]]), torch.tensor([0, 0.1, 0.1])
    assert theory.sequential_zooming_dimension(thetas, risks.expand(3, 3), 1) == pytest.approx(
        math.log(2, 6), abs=1e-5
    )


@given(st.integers(0, 1000), st.sampled_from([4, 6, 9]))
def test_the_sequential_dimension_is_at_most_the_plain_one(seed, n):
    thetas = tp.Ball(1).sample(n, torch.zeros(2), rng(seed))
    dpr = torch.rand(n, generator=rng(seed)) / 4 + thetas[:, :1] / 32
    plain = theory.zooming_dimension(thetas, dpr.diagonal(), 1 / 32)
    assert 0 <= theory.sequential_zooming_dimension(thetas, dpr, 1 / 32) <= plain <= 2


def test_a_flat_risk_has_a_higher_zooming_dimension_than_a_sharp_one():
    thetas = grid(-1, 1, 1, 201)
    plateau = 0.01 * (torch.arange(201) != 100)
    # Just below the spacing, all 200 others are in one cover and one band. A cone has two at s = 1.
    assert theory.zooming_dimension(thetas, plateau, 1) == pytest.approx(math.log(200, 300), abs=1e-3)
    assert theory.zooming_dimension(thetas, 8 * thetas[:, 0].abs(), 1) == pytest.approx(math.log(2, 3))


def test_rates():
    horizons = np.array([1e12, 1e14])

    def slope(rates):
        return np.diff(np.log(rates)).item() / math.log(100)

    common = {"samples_per_step": 4, "lipschitz": 1}
    assert slope(theory.zooming_rate(horizons, dimension=1, **common)) == pytest.approx(2 / 3, abs=0.02)
    for sensitivity, expected in ((0, 1 / 2), (1, 3 / 4)):
        rates = theory.elimination_rate(
            horizons, dimension=2, sensitivity=sensitivity, complexity=1, **common
        )
        assert slope(rates) == pytest.approx(expected, abs=0.02)
    assert theory.location_rate(400, parameters=2, data_dimension=8, **common) == pytest.approx(40)
