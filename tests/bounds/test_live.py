"""Bounds, projection and Rademacher estimates of a module that is being trained."""

import math
import re
from pathlib import Path

import pytest
import torch
from helpers import Function, mlp, rng, table
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import torchperf as tp

PAGE = Path(__file__).parents[2] / "docs/paper.md"


def linear(theta):
    return Function(lambda theta, z: z @ theta, theta).double()


def gradient(scalar, module):
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    return torch.cat([each.flatten() for each in torch.autograd.grad(scalar, parameters, retain_graph=True)])


def around_the_origin(**options):
    """θ · (1, 2) ± (0.5 + 3‖θ‖), from one deployment at 0."""
    rows = torch.tensor([[0.0, 1.0], [2.0, 3.0]]).double()
    constants = {"lipschitz": 2, "sensitivity": 1.5, "radii": 0.5}
    return tp.PerformativeBounds(linear([0.0, 0.0]), rows[:1] * 0, [(rows,)], **constants, **options)


def network():
    """A loss with a frozen bias, its weights drawn from a generator of its own."""
    loss = tp.losses.Brier(mlp(3, 4, 1)).double()
    loss.model[0].bias.requires_grad_(False).fill_(0.1)
    return tp.with_theta(loss, torch.randn(17, generator=rng(), dtype=torch.float64)).train()


def bounds_of(kind, loss):
    deployed = tp.get_theta(loss) + 0.1 * torch.randn(3, 17, generator=rng(1), dtype=torch.float64)
    if kind == "black box":
        return tp.LipschitzBounds(deployed, torch.tensor([0.2, 0.3, 0.25]), lipschitz=0.2)
    if kind == "both":
        return bounds_of("performative", loss) & bounds_of("black box", loss)
    samples = [table(20, seed, dtype=torch.float64) for seed in range(3)]
    options = {"lipschitz": tp.DataLipschitz(loss), "sensitivity": 0.1, "radii": 0.01}
    return tp.PerformativeBounds(loss, deployed, samples, pooled=kind == "pooled", **options)


def test_live_bounds_and_their_gradients_match_the_closed_form():
    loss = linear([3.0, 4.0])
    lower, upper = around_the_origin()(loss)
    assert lower.shape == upper.shape == ()
    assert (lower.item(), upper.item()) == pytest.approx((11 - 15.5, 11 + 15.5))
    assert gradient(lower, loss).tolist() == pytest.approx([1 - 1.8, 2 - 2.4])
    assert gradient(upper, loss).tolist() == pytest.approx([1 + 1.8, 2 + 2.4])


def test_at_a_deployed_model_the_gradient_is_that_of_its_mean_loss():
    loss = linear([0.0, 0.0])
    assert gradient(around_the_origin().lower(loss), loss).tolist() == pytest.approx([1, 2])


@pytest.mark.parametrize("kind", ["performative", "pooled", "black box", "both"])
def test_a_live_module_agrees_with_its_flat_theta(kind):
    loss = network()
    bounds, thetas = bounds_of(kind, loss), tp.get_theta(loss)[None].requires_grad_()
    for side in (bounds.lower, bounds.upper):
        live, flat = side(loss), side(thetas)[0]
        assert_close(live, flat)
        assert_close(gradient(live, loss), torch.autograd.grad(flat, thetas)[0][0])


@pytest.mark.parametrize("intersected", [False, True])
def test_clipping_stops_the_flat_gradient_but_not_the_live_one(intersected):
    bounds, loss = around_the_origin(loss_range=(0, 1)), linear([3.0, 4.0])
    if intersected:
        bounds &= tp.LipschitzBounds(bounds.deployed, torch.zeros(1), lipschitz=100)
    thetas = tp.get_theta(loss)[None].requires_grad_()
    assert not torch.autograd.grad(bounds.lower(thetas).sum(), thetas)[0].any()
    lower, upper = bounds(loss)
    assert (lower.item(), upper.item()) == (0, 1)
    assert gradient(lower, loss).tolist() == pytest.approx([1 - 1.8, 2 - 2.4])


def test_an_infinite_bound_is_clipped_without_nan():
    deployed, loss = torch.zeros(1, 2).double(), linear([3.0, 4.0])
    bounds = tp.LipschitzBounds(deployed, torch.zeros(1), lipschitz=1, radii=math.inf, loss_range=(0, 1))
    lower, upper = bounds(loss)
    assert (lower.item(), upper.item()) == (0, 1) and gradient(lower, loss).isfinite().all()


def test_bounds_and_estimates_leave_the_module_and_the_global_generator_alone():
    loss = network()
    before, state = parameters_to_vector(loss.parameters()), torch.get_rng_state()
    bounds_of("both", loss)(loss)
    z, search = table(20, dtype=torch.float64), tp.Search(steps=2, restarts=1, candidates=2)
    tp.rademacher(loss, tp.Ball(0.1), z, generator=rng(), draws=2, relative=True, search=search)
    assert torch.equal(parameters_to_vector(loss.parameters()), before) and loss.training
    assert all(parameter.grad is None for parameter in loss.parameters())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("kind", ["performative", "black box", "both"])
def test_a_module_that_the_bounds_are_not_about_is_refused(kind):
    bounds = bounds_of(kind, network())
    with pytest.raises(tp.InputError, match="with the same parts frozen"):
        bounds.lower(network().requires_grad_())
    with pytest.raises(tp.InputError, match="no trainable parameters"):
        bounds.lower(network().requires_grad_(False))


def test_as_many_weights_in_other_shapes_are_refused():
    with pytest.raises(tp.InputError, match=r"shapes \[\(1, 1\), \(1,\)\], but the bounds were built for"):
        around_the_origin().lower(nn.Linear(1, 1))


@pytest.mark.parametrize("space", [tp.Ball(1.0), tp.Box(-0.5, 0.05), tp.Ball(100.0)], ids=repr)
def test_projection_in_place_agrees_with_project_and_spares_frozen_weights(space):
    loss = network()
    expected, parameters = space.project(tp.get_theta(loss)), list(loss.parameters())
    space.project_(loss)
    assert torch.equal(tp.get_theta(loss), expected) and (loss.model[0].bias == 0.1).all()
    assert all(old is new and new.is_leaf for old, new in zip(parameters, loss.parameters(), strict=True))


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (torch.zeros(3), "For tensors, use project"),
        (nn.Tanh(), "no θ to project"),
        (nn.LazyLinear(1), "no θ to project"),
        (linear([1.0, 2.0]), "has 3 coordinates, but θ has 2"),
    ],
)
def test_projection_refuses_what_it_cannot_move(module, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Ball(1.0, center=[0.0, 0.0, 0.0]).project_(module)


def test_relative_rademacher_of_a_linear_loss_matches_the_closed_form():
    """With equal rows z and mean sign s, the supremum is |s| · (|θ · z| + r‖z‖), here |s| · (11 + 2.5)."""
    loss, z = linear([1.0, 2.0]), (torch.tensor([[3.0, 4.0]]).repeat(5, 1),)
    found = tp.rademacher(loss, tp.Ball(0.5), z, generator=rng(), draws=8, relative=True)
    sizes = (found.suprema.detach() / 13.5 * 5).round() / 5
    assert set(sizes.tolist()) <= {0.2, 0.6, 1.0}
    assert_close(found.suprema.detach(), 13.5 * sizes, rtol=1e-4, atol=0)
    assert_close(gradient(found.tensor, loss), sizes.mean() * z[0][0].double())
    assert found.value == found.tensor.item() < found.upper_quantile(0.9) and found.standard_error > 0


def test_relative_rademacher_is_the_plain_one_on_a_moved_space_and_has_its_slope():
    z, theta = table(30, dtype=torch.float64), torch.tensor([0.5, -0.3, 0.8, 0.1]).double()
    loss = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)).double(), theta)
    options = {"draws": 4, "centered": True, "search": tp.Search(steps=100, restarts=2, rate=0.3)}

    def plain(center):
        return tp.rademacher(loss, tp.Ball(0.1, center), z, generator=rng(), **options).tensor

    live = tp.rademacher(loss, tp.Ball(0.1), z, generator=rng(), relative=True, **options).tensor
    assert_close(live.detach(), plain(theta))
    assert not plain(theta).requires_grad
    differences = [(plain(theta + step) - plain(theta - step)) / 2e-3 for step in 1e-3 * torch.eye(4)]
    assert_close(gradient(live, loss), torch.stack(differences), rtol=0.02, atol=1e-4)


def test_the_recipe_of_the_docs_finds_the_best_prices():
    section = PAGE.read_text(encoding="utf-8").partition("## The paper's bound in your own loop")[2]
    names = {"tp": tp}
    exec(re.findall(r"```python\n(.*?)```", section, re.DOTALL)[0], names)
    least = -float(names["demand"].mean(0).square().sum()) / 6  # at the prices mean demand / (2 · 1.5)
    assert names["world"].risk(names["best"]) == pytest.approx(least, rel=0.02)
    assert names["world"].risk(names["deployed"][0]) > 0.5 * least

    loss, z = names["loss"], names["samples"][-1]
    nearby = tp.rademacher(loss, tp.Ball(0.1), z, generator=names["generator"], centered=True, relative=True)
    loss.zero_grad()
    (loss(*z).mean() + 2 * nearby.tensor).backward()
    assert loss.prices.grad.isfinite().all() and nearby.tensor.requires_grad
