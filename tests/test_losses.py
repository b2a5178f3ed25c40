import math

import pytest
import torch
from helpers import mlp, table
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchperf as tp
from torchperf import losses


@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        (losses.Brier, lambda out, y: functional.mse_loss(out.sigmoid(), y, reduction="none")),
        (
            losses.Logistic,
            lambda out, y: functional.binary_cross_entropy_with_logits(out, y, reduction="none"),
        ),
        (losses.Hinge, lambda out, y: (1 - (2 * y - 1) * out).clamp_min(0)),
        (losses.SquaredError, lambda out, y: (out - y) ** 2),
    ],
)
def test_losses_match_their_definitions_for_any_shape_and_type_of_label(kind, reference):
    model, (x, y) = mlp(3, 4, 1), table(20)
    expected = reference(model(x)[:, 0], y)
    for labels in (y, y.long(), y.bool(), y[:, None]):
        assert_close(kind(model)(x, labels), expected)
    assert_close(kind(nn.Sequential(model, nn.Flatten(0)))(x, y), expected)


def test_cross_entropy():
    model, x, y = mlp(3, 4), table(20)[0], torch.arange(20) % 4
    assert_close(losses.CrossEntropy(model)(x, y), functional.cross_entropy(model(x), y, reduction="none"))


def test_l2_counts_trainable_weights_only():
    model, z = mlp(3, 4, 1), table(5)
    model[0].requires_grad_(False)
    expected = losses.Brier(model)(*z) + 0.15 * model[2].weight.square().sum()
    assert_close(losses.Brier(model, l2=0.3)(*z), expected)


def test_bounded_is_increasing_inside_its_range_and_faithful_when_small():
    loss = losses.Bounded(losses.SquaredError(nn.Identity()), ceiling=2.0)
    values = loss(torch.tensor([0.0, 0.1, 1.0, 2.0, 100.0]), torch.zeros(5))
    assert (values.diff() > 0).all() and values.max() <= 2
    assert values[1].item() == pytest.approx(0.01, rel=1e-4)
    assert loss.loss_range == (0, 2)


def test_ranges():
    model = mlp(3, 1)
    assert losses.Brier(model).loss_range == (0, 1)
    assert losses.Brier(model, l2=0.1).loss_range == losses.Logistic(model).loss_range == (0, math.inf)


def test_a_model_of_the_wrong_width_is_pointed_to_the_right_loss():
    with pytest.raises(tp.InputError, match="use CrossEntropy"):
        losses.Brier(mlp(3, 2))(*table(4))
    with pytest.raises(tp.InputError, match="use Logistic"):
        losses.CrossEntropy(mlp(3, 1))(*table(4))


def test_decision_is_the_cost_of_each_error_with_or_without_a_gradient():
    loss = losses.Decision(nn.Identity(), 2, 5, threshold=0.5)
    scores, y = torch.tensor([0.4, 0.6, 0.4, 0.6, -30], requires_grad=True), torch.tensor([0, 0, 1, 1, 1])
    with torch.no_grad():
        assert loss(scores, y).tolist() == [0, 2, 5, 0, 5]
    assert loss(scores, y).tolist() == [0, 2, 5, 0, 5] and loss.loss_range == (0, 5)
    assert torch.autograd.grad(loss(scores, y).sum(), scores)[0].sign().tolist() == [1, 1, -1, -1, -1]


def test_a_fit_under_decision_finds_the_bayes_boundary():
    """The log-odds of label 1 are x, so with a miss three times as dear the boundary is at −log 3."""
    fitted = tp.fit(losses.Decision(nn.Linear(1, 1), 1, 3), tp.Ball(4.0), table(20_000, features=1)).model
    assert (-fitted.bias / fitted.weight).item() == pytest.approx(-math.log(3), abs=0.15)


def test_the_accuracy_of_a_model_that_gives_probabilities_is_taken_at_a_half():
    loss = tp.losses.Criterion(
        torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Sigmoid()), torch.nn.BCELoss()
    )
    assert (
        tp.losses.accuracy(loss, torch.tensor([[0.2], [0.7], [0.4], [0.9]]), torch.tensor([0.0, 1, 0, 0]))
        == 0.75
    )
