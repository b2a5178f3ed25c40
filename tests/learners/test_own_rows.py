"""Deployed models are held to their own rows, whatever the response model says."""

import pytest
import torch
from helpers import rng
from torch import nn

import torchperf as tp
from torchperf.learners.trials import Trial, clearly_better
from torchperf.running.runner import deployments
from torchperf.scenarios import examples


def trial(model, risk):
    losses = risk + 0.2 * torch.tensor([-1.0, 1]).repeat(200)  # with a standard error of 0.01
    return Trial.of(torch.tensor([float(model)]), losses, torch.ones(400))


@pytest.mark.parametrize(
    ("trials", "expected"),
    [
        ([(1, 0.20), (2, 0.23)], None),
        ([(1, 0.20), (2, 0.10), (3, 0.30)], 2),
        ([(1, 0.10), (2, 0.12), (3, 0.30), (1, 0.30)], None),  # the world has changed
        ([(1, 0.10), (2, 0.30), (1, 0.11), (3, 0.30)], 1),
    ],
)
def test_only_a_clearly_better_model_comes_back(trials, expected):
    found = clearly_better([trial(*each) for each in trials])
    assert (found if found is None else found.item()) == expected


def causal(theta, n, seed):
    """The rejected move to a near boundary, and their label follows x (Horowitz and Rosenfeld 2023)."""
    generator = rng(seed)
    centres = torch.tensor([[0, 2.5], [0, -2.5], [2.5, 0], [-2.5, 0]])
    start = centres[torch.randint(4, (n,), generator=generator)] + 0.3 * torch.randn(
        n, 2, generator=generator
    )
    rows = start
    if theta is not None:
        way = (0.01 - start @ theta[:2] - theta[2]).relu()[:, None] * theta[:2] / theta[:2].square().sum()
        rows = start + way * (0.08 * way.square().sum(1, keepdim=True) <= 2)
    x, u = rows[:, 0], start[:, 1]
    return rows, ((x**2 / 6 + u**2 >= 2) & ((x.abs() - 2) ** 2 + u**2 / 7 >= 1.5)).float()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning", "ignore::torchperf.FeedbackWarning")
@pytest.mark.parametrize("seed", range(2))
def test_where_labels_follow_the_move_it_sets_nothing_aside_and_keeps_no_far_worse_model_for_two_steps(seed):
    def risk(theta):
        return tp.with_theta(loss, theta)(*causal(theta, 5000, 99)).mean().item()

    torch.manual_seed(seed)
    loss = tp.fit(tp.losses.Decision(nn.Linear(2, 1)), z=(history := causal(None, 500, seed)))
    response, risks = tp.responses.BestResponse(wants="high"), []
    learner = tp.ResponseLearner(
        loss, base=history, response=response, horizon=10, samples_per_step=150, effort=0.3
    )
    while not learner.done:
        risks.append(risk((deployment := learner.ask()).theta))
        learner.tell(deployment, causal(deployment.theta, 150, 100 * seed + 10 + learner.elapsed), steps=1)
        assert learner.accident is None
    assert all(
        later < min(risks[:at]) + 0.15 or risks[at - 1] < min(risks[:at]) + 0.15
        for at, later in enumerate(risks[1:], 1)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "options"), [(tp.Optimistic, {}), (tp.Elimination, {"confidence_scale": 0.05})]
)
def test_a_sensitivity_that_the_rows_contradict_does_not_choose_the_model_to_keep(kind, options):
    class Bet(nn.Module):
        def __init__(self):
            super().__init__()
            self.stake = nn.Parameter(torch.zeros(1))

        def forward(self, z):
            return (self.stake * z[:, 0] + 4) / 8

    class Market:
        def sample(self, theta, n, generator):
            return (0.7 + 2 * theta + 0.6 * torch.rand(n, 1, generator=generator),)

        def risk(self, theta):
            return float(theta * (1 + 2 * theta) + 4) / 8

    constants = {"lipschitz": 1 / 8, "sensitivity": 0.1, "loss_range": (0, 1)}
    learner = kind(Bet(), tp.Box(-1, 1), horizon=40, samples_per_step=100, **constants, **options)
    with pytest.warns(tp.SensitivityWarning):
        result = tp.run(learner, Market(), optimal_risk=0)
    assert result.final_risk < min(result.risks) + 0.003


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.TorchperfWarning")
def test_an_untried_cutoff_is_not_recommended_because_nobody_moved_under_the_last_one():
    scenario = examples.causal(822, "xor")
    learner, risk = scenario.learner(tp.ResponseLearner, seed=822), scenario.environment.risk
    deployed = [risk(each.theta) for each, _ in deployments(learner, scenario.environment)]
    assert risk(learner.best()) < min(deployed) + 0.05
