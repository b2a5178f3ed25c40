"""What earlier releases had learned survives. Each fixture was written by the release that it stands for."""

import pytest
import torch
from helpers import FIXTURES, LEARNERS, gaming_problem, table
from torch import nn

import torchperf as tp
from torchperf.responses import BestResponse, Chain, Choice, Outcome

MODEL = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), torch.tensor([0.8, 1, 0.6, 0.3]))


def stored(name):
    """The pickled module, its `state_dict`, and the risk that it gave to `MODEL`."""
    return torch.load(FIXTURES / "responses-1" / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize(
    ("name", "response", "aim", "tolerance"),
    [
        ("cutoff", BestResponse(), "cutoff", 0.01),
        ("choice", Choice(), "choice", 0.02),
        ("chain", Chain(BestResponse(), Outcome()), "climb", 0.01),
    ],
)
def test_a_fitted_response_gives_the_risk_that_it_gave(name, response, aim, tolerance):
    old, loaded = stored(name), tp.fit_response([(None, table(100))], response)
    loaded.load_state_dict(old["state"])
    for fitted in (old["pickled"], loaded):
        gamed = tp.PerformativeLoss(MODEL, fitted, exploration=1)
        assert gamed.estimate()[0].item() == pytest.approx(old["risk"], abs=tolerance)
        assert fitted.report().habits.aim == aim and len(fitted.dataset) > 500
        assert (
            gamed(*fitted.dataset[:]).mean() < tp.PerformativeLoss(MODEL, fitted)(*fitted.dataset[:]).mean()
        )


def test_a_move_that_changed_labels_still_does():
    old, loaded = stored("improving"), BestResponse()
    loaded.load_state_dict(old["state"])
    for response in (old["pickled"], loaded):
        risk = tp.PerformativeLoss(MODEL, response)(*table(4000, 3)).mean().item()
        assert response.outcome is not None and risk == pytest.approx(old["risk"], abs=0.002)


@pytest.mark.parametrize("version", range(1, 8))
def test_a_learner_still_knows_who_games(version):
    loss, space, history, _ = gaming_problem(rows=100)
    learner = LEARNERS["response_learner"](loss, space, base=history, horizon=7, samples_per_step=40)
    state = torch.load(FIXTURES / f"state-{version}" / "response_learner.pt", weights_only=True)
    learner.load_state_dict(state)
    assert all(
        z[0].equal(own[0]) for (_, z), own in zip(state["batches"][1:], learner.trusted_rows, strict=True)
    )
    _, second, third = learner.response().mobility.mean(0).tolist()  # 80 rows hardly show the first column's
    intervals = [(each.low, each.high) for each in learner.report().findings if each.feature == 2]
    assert second < 0.1 and 0.5 < third < 1.5 and all(low <= 1 <= high for low, high in intervals)
    assert learner.report().share > 0.5 and learner.best().isfinite().all()
