import pytest
import torch
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchperf as tp

SPACES = [tp.Ball(2.0), tp.Ball(0.5, center=[1.0, -2.0, 3.0]), tp.Box(-1, 2), tp.Box([0, 1, -3], [0, 2, 3])]


@given(st.sampled_from(SPACES), st.integers(0, 1000), st.booleans())
def test_projection_is_the_nearest_point(space, seed, weighted):
    generator = rng(seed)
    point = 4 * torch.randn(3, generator=generator, dtype=torch.float64)
    metric = torch.rand(3, generator=generator, dtype=torch.float64) + 0.1 if weighted else None
    projected, others = space.project(point, metric), space.sample(500, point, generator)

    def distance(thetas):
        return ((1 if metric is None else metric) * (thetas - point) ** 2).sum(-1)

    assert space.contains(projected) and space.contains(others).all()
    assert distance(projected) <= distance(others).min() + 1e-9
    assert torch.equal(space.project(others), others)


def test_ball_samples_are_uniform():
    points = tp.Ball(2.0).sample(4096, torch.zeros(3), rng())
    assert (points.norm(dim=1) < 1).float().mean().item() == pytest.approx(1 / 8, abs=0.01)
    assert_close(points.mean(0), torch.zeros(3), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.Ball(0), "radius must be"),
        (lambda: tp.Ball(float("nan")), "radius must be"),
        (lambda: tp.Box(1, 0), "box is empty"),
        (lambda: tp.Box(0, float("inf")), "finite"),
        (lambda: tp.Box([0, 0], [1, 1, 1]), "3 coordinates"),
        (lambda: tp.Ball(1, [0, 0]).contains(torch.zeros(3)), "2 coordinates, but θ has 3"),
    ],
)
def test_bad_spaces(build, message):
    with pytest.raises(tp.InputError, match=message):
        build()
