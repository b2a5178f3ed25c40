"""The evaluator under a torch that has dropped one of the private names that the tuned path asks."""

import importlib

import pytest
import torch
from helpers import Wrapped, assert_matches_the_loop, mlp, models, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.evaluation import Predictor
from torchperf.evaluation.kernel import internals


@pytest.fixture(
    params=[
        (torch._C, "_are_functorch_transforms_active"),
        (torch.autograd.forward_ad, "_current_level"),
        (nn.Module, "_compiled_call_impl"),
        (nn.modules.module, "_global_forward_hooks"),
    ],
    ids=lambda place: place[1],
)
def missing_name(request, monkeypatch):
    """Torch itself needs the name, so it is back once it has been probed and the three questions asked."""
    with monkeypatch.context() as patch:
        patch.delattr(*request.param)
        importlib.reload(internals)
        answers = internals.is_transformed(), internals.is_plain(nn.Tanh()), internals.has_global_hooks()
    yield answers
    importlib.reload(internals)


def test_it_falls_back_to_the_general_path(missing_name):
    loss, (x, _) = tp.losses.Brier(mlp(3, 8, 1)), table(5)
    assert missing_name == (True, False, True) and Predictor(loss).stack is None
    for each in (loss, Wrapped(loss)):
        assert_matches_the_loop(each, models(loss, 4), [table(300)], tp.DPR(each, memory=20_000))
    expected = torch.autograd.grad(loss.model(x.requires_grad_()).sum(), x)[0]
    assert_close(Predictor(loss).score(tp.get_theta(loss)).with_gradient(x)[1], expected)
