"""What every learner promises: ask and tell, refusals that change nothing, and state that resumes."""

import copy
import io
import pickle
from dataclasses import replace

import pytest
import torch
from helpers import FIXTURES, LEARNERS, advance, gaming_problem, same, table

import torchperf as tp

ADAPTIVE = [name for name in LEARNERS if name != "never_retrain"]


def build(name, **options):
    torch.manual_seed(0)
    loss, space, history, environment = gaming_problem(rows=100)
    options = {"horizon": 7, "samples_per_step": 40} | options
    return LEARNERS[name](loss, space, base=history, **options), environment, loss


@pytest.mark.long
@pytest.mark.parametrize("name", LEARNERS)
def test_a_run_starts_at_the_module_fills_the_horizon_and_leaves_no_trace(name):
    learner, environment, loss = build(name)
    weights, random_state = copy.deepcopy(dict(loss.state_dict())), torch.get_rng_state()
    first = learner.ask().theta
    if name not in ("elimination", "location_ucb", "dfo", "two_stage", "plug_in"):  # which choose their own
        assert torch.equal(first, tp.get_theta(loss))
    learner.ask().theta.zero_()
    assert torch.equal(learner.ask().theta, first) and learner.ask().id == 0
    result = tp.run(learner, environment, optimal_risk=0)
    assert sum(result.steps) == 7 and learner.done and learner.space.contains(learner.best())
    assert same(dict(loss.state_dict()), weights) and torch.equal(torch.get_rng_state(), random_state)
    with pytest.raises(tp.InputError, match="horizon of 7 steps is used up"):
        learner.ask()


@pytest.mark.parametrize("name", sorted(set(LEARNERS) - {"oracle_gradient", "decoupled_perf_gd"}))
def test_a_learner_pickles_if_its_arguments_do(name):
    learner = build(name)[0]
    assert torch.equal(pickle.loads(pickle.dumps(learner)).ask().theta, learner.ask().theta)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_refused_tell_changes_nothing(name):
    learner, environment, _ = build(name)
    first = learner.ask()
    advance(learner, environment)
    deployment, (x, y) = learner.ask(), table(10)
    before = learner.state_dict()
    for told, z, message in [
        (first, (x, y), "already been told"),
        (replace(deployment, id=5), (x, y), "unknown"),
        (replace(deployment, theta=deployment.theta + 1), (x, y), "unknown"),
        (1, (x, y), "takes the Deployment"),
        (deployment, (x[:0], y[:0]), "empty"),
        (deployment, (x.index_fill(0, torch.tensor(3), torch.nan), y), "NaN .* row 3"),
        (deployment, (x[:, :2], y), "column or a part missing"),
        (deployment, (x,), "column or a part missing"),
        (deployment, (x, y[:5]), "different numbers of rows"),
        (deployment, (x.tolist(), y), "a list"),
        (deployment, (x, y + 2), "labels from 0 to 1"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            learner.tell(told, z)
        assert same(learner.state_dict(), before)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_an_interrupted_tell_changes_nothing(name, monkeypatch):
    learner, environment, _ = build(name)
    learner.ask()
    before, observe = learner.state_dict(), type(learner)._observe

    def interrupted(*arguments):
        observe(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(type(learner), "_observe", interrupted)
    with pytest.raises(KeyboardInterrupt):
        advance(learner, environment)
    assert same(learner.state_dict(), before)


@pytest.mark.filterwarnings("ignore::torchperf.errors.SensitivityWarning")  # one class alone is a shift
@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.filterwarnings("ignore::torchperf.errors.AccidentWarning")
def test_one_row_one_class_and_other_dtypes_are_handled(name):
    learner, environment, _ = build(name)
    for rows in (slice(1), environment.population[1] == 1):
        deployment = learner.ask()
        x, y = environment.respond(deployment.theta)
        learner.tell(deployment, (x[rows][:50].double(), y[rows][:50].long()))
    assert learner.best().isfinite().all() and learner.best().dtype == torch.float32


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_resumed_learner_continues_exactly_and_looking_changes_nothing(name):
    (learner, environment, _), (resumed, *_) = build(name), build(name, seed=9)
    advance(learner, environment, 2)
    learner.ask()
    stored = io.BytesIO()
    torch.save(learner.state_dict(), stored)
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    resumed.metrics(), resumed.best()
    for each in (learner, resumed):
        advance(each, environment, 2)
    assert same(learner.state_dict(), resumed.state_dict())


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("state-*/*.pt")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_stored_state_of_every_format_opens(path):
    learner, environment, _ = build(path.stem)
    state = torch.load(path, weights_only=True)
    assert path.parent.name == f"state-{state['format']}"
    learner.load_state_dict(state)
    assert learner.ask().id == 2 and torch.equal(learner.ask().theta, state["pending"][0])
    advance(learner, environment)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.SafetyWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("optimistic", {"max_risk": 0.6, "switch_cost": 0.01, "lipschitz_in_theta": 2}),
        ("response_learner", {"max_risk": 0.6, "switch_cost": 0.01, "max_deployments": 4}),
    ],
)
def test_a_learner_under_limits_resumes_exactly(name, options):
    (learner, environment, _), (resumed, *_) = build(name, **options), build(name, **options)
    advance(learner, environment, 2)
    resumed.load_state_dict(learner.state_dict())
    for each in (learner, resumed):
        advance(each, environment)
        each.ask()
    assert same(learner.state_dict(), resumed.state_dict())


def test_foreign_state_is_refused():
    learner, state = build("rgd")[0], build("rgd")[0].state_dict()
    for wrong, message in [
        (state | {"format": 99}, "format 99"),
        (build("rrm")[0].state_dict(), "state of RRM"),
        (state | {"theta": torch.zeros(2)}, "for 2 parameters"),
        ({key: state[key] for key in state if key != "moments"}, "lacks moments"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            learner.load_state_dict(wrong)


@pytest.mark.parametrize("name", LEARNERS)
def test_bad_arguments(name):
    loss, _, history, _ = gaming_problem(rows=50)
    with pytest.raises(tp.InputError, match="lies outside the space"):
        LEARNERS[name](loss, tp.Ball(0.1), base=history, horizon=5, samples_per_step=5)
    with pytest.raises(tp.InputError, match="horizon must be a whole number"):
        build(name, horizon=0)
