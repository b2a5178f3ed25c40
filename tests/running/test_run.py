import pytest
import torch
from helpers import Function, gaming_problem, rng
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchperf as tp
from torchperf.running.monitor import logged
from torchperf.scenarios.paper import PROBLEMS


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"histograms": 0}).Reload()


class Slope:
    """Nothing shifts, and PR(θ) = θ."""

    def sample(self, theta, n, generator):
        return (torch.ones(n),)

    def risk(self, theta):
        return theta[0]


def descending():
    loss = Function(lambda theta, z: theta * z, [1.0])
    return tp.baselines.RGD(loss, tp.Box(0, 1), horizon=3, samples_per_step=1, step_size=0.25, decay=None)


def test_regret_is_measured_against_the_optimum_or_else_the_lowest_risk_seen():
    result = tp.run(descending(), Slope(), optimal_risk=0)
    assert result.regret_curve().tolist() == [1, 1.75, 2.25] and result.final_risk == 0.25
    assert tp.run(descending(), Slope()).regret == 0.75


@pytest.mark.long
def test_everything_is_logged_in_one_run(tmp_path):
    loss, space, history, environment = gaming_problem(rows=300)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=3, samples_per_step=100, effort=0.05)
    result = tp.run(learner, environment, logdir=tmp_path, optimal_risk=0.1, feature_names=["a/b", "c", "d"])
    log = events(tmp_path)
    tags = """regret/cumulative risk/true risk/estimated risk/lower_bound risk/upper_bound risk/pr_min
        rademacher/estimate search/final_drift shift/true_distance shift/estimated_distance
        inverse_cost_label_1/a_b accuracy/before_gaming accuracy/after_gaming"""
    for tag in tags.split():
        assert [event.step for event in log.Scalars(tag)] == [1, 2, 3]
    assert log.Scalars("regret/cumulative")[-1].value == pytest.approx(result.regret)
    assert len(log.Histograms("theta")) == 3
    assert b'"exploration": 0.1' in log.Tensors("config/text_summary")[0].tensor_proto.string_val[0]
    start = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(start).hparams["horizon"].number_value == 3
    assert [path.is_file() for path in tmp_path.iterdir()] == [True]


def test_events_can_be_read_while_the_run_goes(tmp_path):
    seen = []

    class Watching(Slope):
        def sample(self, theta, n, generator):
            log = events(tmp_path)
            seen.append(len(log.Scalars("risk/true")) if log.Tags()["scalars"] else 0)
            return super().sample(theta, n, generator)

    tp.run(descending(), Watching(), logdir=tmp_path)
    assert seen == [0, 1, 2]


def test_a_second_run_does_not_write_over_the_first(tmp_path):
    folders = [tp.run(descending(), Slope(), logdir=tmp_path).logdir for _ in range(2)]
    assert folders == [tmp_path, tmp_path / "run-2"]
    assert [len(events(folder).Scalars("risk/true")) for folder in folders] == [3, 3]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "build", "tags"),
    [
        (
            "figure-1",
            lambda p, **k: tp.Elimination(
                p.loss, p.space, lipschitz=1 / 16, sensitivity=1, confidence_scale=0.1, **k
            ),
            ["elimination/phase", "elimination/tolerance", "elimination/net_size"],
        ),
        (
            "ackley-2",
            lambda p, **k: tp.LocationUCB(
                p.loss, p.space, base=p.environment.sample(torch.zeros(2), 9, rng()), max_shift=1, **k
            ),
            ["confidence_set/radius", "confidence_set/longest_axis"],
        ),
    ],
)
def test_the_papers_algorithms_log_their_state_and_a_picture_per_deployment(tmp_path, name, build, tags):
    problem = PROBLEMS[name]()
    result = tp.run(
        build(problem, horizon=3, samples_per_step=4), problem.environment, logdir=tmp_path, optimal_risk=0
    )
    log = events(tmp_path)
    for tag in (*tags, "space/active_share", "risk/lower_bound", "risk/upper_bound", "risk/pr_min"):
        assert len(log.Scalars(tag)) == result.deployments
    assert len(log.Images("bounds")) == result.deployments


def test_a_resumed_run_replaces_later_steps_and_goes_on_with_its_regret(tmp_path):
    loss, space, _, world = gaming_problem(rows=100)
    whole, early, resumed = (tp.baselines.RGD(loss, space, horizon=h, samples_per_step=50) for h in (5, 2, 5))
    result = tp.run(whole, world, logdir=tmp_path, optimal_risk=0.0)
    tp.run(early, world, optimal_risk=0.0)
    resumed.load_state_dict(early.state_dict())
    tp.run(resumed, world, logdir=tmp_path, optimal_risk=0.0)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("regret/cumulative")
    assert [event.step for event in events] == [1, 2, 3, 4, 5]
    assert [event.value for event in events] == pytest.approx(result.regret_curve())


def test_a_resumed_run_purges_the_steps_that_it_had_lost(tmp_path):
    loss, space, _, world = gaming_problem(rows=100)
    lost, early, resumed = (tp.baselines.RGD(loss, space, horizon=h, samples_per_step=50) for h in (6, 2, 4))
    tp.run(lost, world, logdir=tmp_path, optimal_risk=0.0)
    tp.run(early, world, optimal_risk=0.0)
    resumed.load_state_dict(early.state_dict())
    tp.run(resumed, world, logdir=tmp_path, optimal_risk=0.0)
    shown = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload().Tensors("risk/true")
    assert [event.step for event in shown] == list(logged(tmp_path, "risk/true")[0]) == [1, 2, 3, 4]
