"""One form for every response: it may change x, the label or who comes, and it is an ordinary module."""

import pytest
import torch
from helpers import FIXTURES, advance, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Population
from torchperf.responses import BestResponse


def line(*theta):
    return tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), torch.tensor(theta))


class Leaving(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def forward(self, x, y, score):
        return x, y, (-self.rate * score(x).sigmoid()).exp()


class Helped(Leaving):
    """A high score brings help, which may turn label 1 into 0."""

    def forward(self, x, y, score):
        averted = self.rate * score(x).sigmoid()
        return x, torch.stack([y, 0 * y]), torch.stack([1 - averted, averted])


def expected_risk(response, loss, z):
    """Σ weight · loss / Σ weight, the obvious way."""
    x, labels, weights = response(*z, lambda rows: loss.model(rows)[:, 0])
    losses = torch.stack([loss(x, y) for y in torch.atleast_2d(labels)])
    return (losses * weights).sum() / weights.sum()


def drawn(response, loss, n, seed):
    x, labels, weights = response(*table(4 * n, seed), lambda rows: loss.model(rows)[:, 0])
    chosen = weights.detach().flatten().multinomial(n, True, generator=rng(seed))
    return x[chosen % len(x)], labels.flatten()[chosen]


@pytest.mark.parametrize("response", [Leaving(1.5), Helped(0.6)])
def test_weighted_rows_give_the_weighted_risk_and_its_gradient(response):
    loss, z = line(1.0, 0.5, -0.3, 0.2), table(50)
    values = [tp.PerformativeLoss(loss, response)(*z).mean(), expected_risk(response, loss, z)]
    assert_close(*([value, *torch.autograd.grad(value, list(loss.parameters()))] for value in values))


@pytest.mark.parametrize("truth", [Leaving(1.5), Helped(0.6)])
def test_a_response_that_changes_labels_or_who_comes_is_fitted(truth):
    models, other = [line(1.0, 1, 1, 0), line(1.5, 0, 0.3, -0.5)], line(0.2, 1.2, 0, 0.5)
    log = [(None, table(6000, 1)), *((m, drawn(truth, m, 6000, seed)) for seed, m in enumerate(models, 2))]
    fitted = tp.fit_response(log, type(truth)(0.1))
    assert fitted.response.rate.item() == pytest.approx(truth.rate.item(), rel=0.25)
    risk = expected_risk(truth, other, table(50_000, 9)).item()
    _, lower, upper = (gamed := tp.PerformativeLoss(other, fitted)).estimate()
    assert lower < risk < upper and gamed(*fitted.dataset[:]).mean().item() == pytest.approx(risk, abs=0.015)


def test_a_response_of_the_wrong_shape_is_refused():
    class Short(nn.Module):
        def forward(self, x, y, score):
            return x, y, torch.ones(3)

    with pytest.raises(tp.InputError, match="weighted rows"):
        tp.PerformativeLoss(line(1.0, 1, 1, 0), Short())(*table(9))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")
def test_either_label_may_be_the_one_that_is_shed():
    """The mirror image has the other label for 1, scores of the other sign, and people who want them high."""
    thetas = torch.tensor([[1.0, 1, 1, 0], [0.1, 1, 1, 0], [2.0, 0.5, 0.2, 0]])
    world = Population(line(1.0, 1, 1, 0), table(8000, 2), [2.0, 0, 1], improving=[0])
    rows = [table(4000, 1), *(world.sample(t, 4000, rng(i)) for i, t in enumerate(thetas))]
    new = 1.5 * thetas[2]
    for sign, wants in [(1, "low"), (-1, "high")]:
        own = [(x, y if sign > 0 else 1 - y) for x, y in rows]
        models = [None, *(line(*(sign * theta).tolist()) for theta in thetas)]
        fitted = tp.fit_response(list(zip(models, own, strict=True)), BestResponse(wants=wants))
        gamed = tp.PerformativeLoss(line(*(sign * new).tolist()), fitted)
        assert fitted.report().improves and gamed.estimate()[0].item() == pytest.approx(
            world.risk(new), abs=0.025
        )
        assert gamed(*own[0]).mean().item() == pytest.approx(gamed.estimate()[0].item(), abs=0.015)


@pytest.fixture(scope="module")
def learned():
    """Of people of whom 60% never game."""
    loss = line(1.0, 1, 1, 0)
    rows = Population(loss, table(4000, 2), [3.0, 0, 1.5], idle=0.6).respond(tp.get_theta(loss))
    return tp.fit_response([(None, table(4000, 1)), (loss, rows)]).response


def test_a_state_dict_holds_all_that_was_learned(learned):
    loaded, (x, y) = BestResponse(), table(400, 3)
    loaded.load_state_dict(learned.state_dict())
    moved = loaded(x, y, lambda rows: rows.sum(1))
    assert torch.equal(moved, learned(x, y, lambda rows: rows.sum(1)))
    assert (moved != x).any(1).float().mean().item() == pytest.approx(0.4, abs=0.12)


@given(size=st.integers(1, 40))
def test_a_row_moves_alike_in_a_batch_of_any_size(learned, size):
    gamed, (x, y) = tp.PerformativeLoss(line(1.0, 1, 1, 0), learned), table(40, 3)
    parts = [gamed.respond(*batch) for batch in zip(x.split(size), y.split(size), strict=True)]
    assert_close(torch.cat(parts), gamed.respond(x, y), atol=1e-4, rtol=0)


def test_a_subclass_is_fitted_and_stays_one():
    class Mine(BestResponse):
        pass

    loss = line(1.0, 1, 1, 0)
    learner = tp.ResponseLearner(
        loss, base=table(1000, 1), response=Mine(), horizon=2, samples_per_step=1000, effort=0.02
    )
    advance(learner, Population(loss, table(2000, 2), [2.0, 0, 0]))
    assert type(learner.response()) is Mine and learner.response().mobility[0, 0].item() == pytest.approx(
        2, abs=0.3
    )


def test_a_response_that_release_01be4ca_stored_opens():
    folder, (x, y) = FIXTURES / "response-01be4ca", table(1000)
    pickled = torch.load(folder / "pickled.pt", weights_only=False)
    loaded = BestResponse(mobility=torch.zeros(2, 3))
    loaded.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    assert_close(loaded.mobility, torch.tensor([[1.1626, 0, 0.6006]] * 2), atol=1e-3, rtol=0)
    moved = pickled(x, y, lambda rows: rows.sum(1))
    assert (moved == x).all(1).float().mean().item() == pytest.approx(0.587, abs=0.05)
