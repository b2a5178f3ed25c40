"""Learning ε, checking a given one, and intersecting the performative bounds with the black-box ones."""

import warnings

import pytest
import torch
from helpers import Function, advance, grid, rng
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchperf as tp
from torchperf.bounds.sensitivity import shown_slope
from torchperf.environments import LocationFamily, PaperExample
from torchperf.scenarios.paper import PROBLEMS

LINE = grid(-5, 5, 1, 201)
PLAIN = tp.DPR(Function(lambda theta, z: z + 0 * theta, [0.0]))


def shown(slope, rows, seed, noise=1.0):
    generator, deployed = rng(seed), grid(0, 1, 1, 6)
    samples = [(slope * theta + noise * torch.randn(rows, generator=generator),) for theta in deployed]
    return shown_slope(PLAIN, torch.cdist(deployed, deployed), samples, deployed[:2])


@given(st.sampled_from([0.0, 0.3, 5.0]), st.sampled_from([2, 5, 400]), st.integers(0, 1000))
def test_noise_is_not_taken_for_shift(slope, rows, seed):
    assert shown(slope, rows, seed).least <= slope


def test_the_slope_shown_tends_to_the_true_one():
    assert shown(2.0, 2000, 0).least == pytest.approx(2, abs=0.25)
    assert tuple(shown(2.0, 3, 0, noise=0.0)) == pytest.approx((2, 2, 2), abs=1e-3)
    assert shown(2.0, 1, 0).plausible == torch.inf  # single rows say nothing of the noise


def test_optimistic_learns_the_slope_and_finds_the_optimum_knowing_nothing():
    example = PaperExample()
    learner = tp.Optimistic(example.loss, example.space, horizon=100, samples_per_step=32)
    advance(learner, example)
    assert learner.active(LINE).all()
    result, risks = tp.run(learner, example), example.risks(LINE)
    lower, upper = learner.bounds(LINE)
    assert result.final_risk < risks.min() + 2e-3 and ((lower <= risks) & (risks <= upper)).all()
    assert 1 / 16 < learner.metrics()["sensitivity/assumed_slope"] < 3 / 16
    assert learner.guarantee.kind == "estimated" and learner.active(LINE).float().mean() < 0.7


@pytest.mark.parametrize("kind", [tp.Optimistic, tp.Elimination])
def test_what_was_eliminated_comes_back_when_the_slope_grows(kind):
    loss = Function(lambda theta, z: 0.5 + 0.4 * theta.square() + z, [0.0])
    options = {"complexity": 0, "confidence_scale": 0.01} if kind is tp.Elimination else {}
    learner = kind(loss, tp.Box(-1, 1), horizon=10**4, samples_per_step=16, **options)
    far, noise = torch.tensor([[0.95]]), torch.linspace(-0.002, 0.002, 16)
    while learner.active(far):
        learner.tell(learner.ask(), (noise,))
    gentle = learner.metrics()["sensitivity/assumed_slope"]
    for _ in range(3):
        if not learner.active(far):
            learner.tell(learner.ask(), (noise.repeat(500) - 0.4,))
    assert learner.active(far) and learner.metrics()["sensitivity/assumed_slope"] > 10 * gentle


@pytest.mark.long
def test_elimination_learns_the_slope_and_keeps_the_optimum():
    problem = PROBLEMS["figure-3"]()
    learner = tp.Elimination(
        problem.loss, problem.space, horizon=24, samples_per_step=400, confidence_scale=0.05
    )
    tp.run(learner, problem.environment)
    assert 1 / 32 < learner.metrics()["sensitivity/assumed_slope"] < 3 / 32
    active = learner.active(LINE)
    assert active[problem.environment.risks(LINE).argmin()] and active.float().mean() < 0.5


@pytest.mark.parametrize("kind", [tp.Optimistic, tp.Elimination])
def test_a_contradicted_sensitivity_warns_once_and_shows_in_tensorboard(kind, tmp_path):
    example, options = PaperExample(), {"horizon": 12, "samples_per_step": 2000, "complexity": 0.1}
    example.loss.theta.data.fill_(3.0)
    options |= {"radii": "guaranteed"} if kind is tp.Optimistic else {}
    learner = kind(example.loss, example.space, lipschitz=1 / 16, sensitivity=0.3, **options)
    assert learner.guarantee.guaranteed
    with pytest.warns(tp.SensitivityWarning, match=r"sensitivity=0.3.*at least 0\.9") as caught:
        tp.run(learner, example, logdir=tmp_path, pictures=False)
    assert len(caught) == 1 and caught[0].filename == __file__
    flags = [
        event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("sensitivity/contradicted")
    ]
    assert flags[0] == 0 and flags[-1] == 1
    assert not learner.guarantee.guaranteed and "the data contradict" in str(learner.guarantee)


def test_the_exact_sensitivity_is_not_contradicted():
    example = PaperExample()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        options = {"horizon": 60, "samples_per_step": 500, "lipschitz": 1 / 16, "sensitivity": 1}
        tp.run(learner := tp.Optimistic(example.loss, example.space, **options), example)
    assert 0.9 / 16 < learner.metrics()["sensitivity/shown_slope"] <= 1 / 16


@given(st.integers(0, 1000), st.floats(0, 2), st.floats(0, 0.5))
def test_an_intersection_is_the_tighter_bound_on_each_side(seed, slope, radius):
    example = PaperExample()
    deployed = example.space.sample(3, LINE[0], rng(seed))
    samples = [example.sample(theta, 5, rng(seed)) for theta in deployed]
    first = tp.PerformativeBounds(
        example.loss, deployed, samples, lipschitz=1 / 16, sensitivity=1, radii=radius
    )
    second = tp.LipschitzBounds(deployed, example.risks(deployed), lipschitz=slope)
    (lower, upper), sides = (first & second)(LINE), torch.stack([*first(LINE), *second(LINE)])
    assert torch.equal(lower, sides[::2].amax(0)) and torch.equal(upper, sides[1::2].amin(0))
    assert (first & second).guarantee.guaranteed


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tp.Optimistic, {"radii": "guaranteed", "complexity": 30}),
        (tp.Optimistic, {}),
        (tp.Elimination, {"complexity": 30}),
    ],
)
def test_knowing_the_slope_in_theta_only_narrows_a_learners_bounds(kind, options):
    example = PaperExample()
    options = options | {"horizon": 50, "samples_per_step": 4000, "lipschitz": 1 / 16, "sensitivity": 1.2}
    both = kind(example.loss, example.space, lipschitz_in_theta=example.lipschitz_in_theta, **options)
    advance(both, example, 5)
    plain = kind(example.loss, example.space, **options)
    plain.load_state_dict(both.state_dict())
    (lower, upper) = both.bounds(LINE)
    (plain_lower, plain_upper) = plain.bounds(LINE)
    risks = example.risks(LINE)
    assert ((plain_lower <= lower) & (lower <= risks) & (risks <= upper) & (upper <= plain_upper)).all()
    assert "complexity" not in options or (upper - lower).min() < (plain_upper - plain_lower).min() / 3
    assert "L_θ is at most" in str(both.guarantee)


def test_each_learner_says_what_kind_its_bounds_are():
    example = PaperExample()
    parts, budget = (example.loss, example.space), {"horizon": 100, "samples_per_step": 4}
    given = {"lipschitz": 1 / 16, "sensitivity": 1, **budget}
    base = LocationFamily(example.loss, (LINE[:, 0],), torch.ones(1)).base
    guaranteed = [
        tp.Optimistic(*parts, radii="guaranteed", complexity=1, **given),
        tp.Elimination(*parts, complexity=1, **given),
        tp.baselines.Zooming(*parts, lipschitz=1, **budget),
    ]
    estimated = [
        tp.Optimistic(*parts, **given),
        tp.Optimistic(*parts, radii="guaranteed", complexity=1, **budget),
        tp.Optimistic(*parts, radii="guaranteed", complexity=1, sensitivity=1, **budget),
        tp.Elimination(*parts, **given),
        tp.Elimination(*parts, complexity=1, confidence_scale=0.5, **given),
        tp.baselines.Zooming(*parts, lipschitz=1, confidence_scale=0.5, **budget),
        tp.LocationUCB(*parts, base=base, max_shift=1, **budget),
    ]
    assert [each.guarantee.kind for each in guaranteed + estimated] == ["guaranteed"] * 3 + ["estimated"] * 7
    assert {"ε is at most 1", "ℭ is at most 1", "the loss lies in [0, 1]"} < set(
        guaranteed[0].guarantee.assumptions
    )
