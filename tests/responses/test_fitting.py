"""The parts of the one fitter, against closed forms."""

import numpy as np
import pytest
import torch
from helpers import table
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from torchperf.evaluation import Score
from torchperf.responses import BestResponse
from torchperf.responses.fitting.evidence import LinearModel, Priors
from torchperf.responses.fitting.simulation import Particles, Simulation
from torchperf.responses.logs.log import Entry, Log
from torchperf.responses.stages.chain import stages_of
from torchperf.responses.stages.form import Switch, Unknown
from torchperf.responses.stages.habits import Habits
from torchperf.responses.stages.moving.paths import contracted, extent_of


@given(st.integers(0, 999))
def test_the_evidence_for_a_switch_is_the_ratio_of_marginal_likelihoods(seed):
    generator, switch = np.random.default_rng(seed), Switch("both", 1.5)
    jacobian, residuals = generator.normal(size=(2, 6)), 2 * generator.normal(size=6)
    priors = Priors([Unknown(switch, 0.5), Unknown(switch, 2.0, 1.0)])
    model = LinearModel(priors, jacobian, residuals, np.zeros(2))
    on = stats.multivariate_normal(jacobian[1], np.eye(6) + jacobian.T @ np.diag([0.25, 4]) @ jacobian)
    gain = on.logpdf(residuals) - stats.norm.logpdf(residuals).sum() - switch.cost
    assert -model.solve(frozenset([switch])).energy == pytest.approx(gain)
    assert bool(model.select(frozenset(), [switch]).on) == (gain > 0)


def test_an_unknown_stays_within_its_range():
    priors = Priors([Unknown(None, 100.0, 0.0, 0.0, 1.0), Unknown(None, 100.0)])
    model = LinearModel(priors, np.array([[1.0, 1], [0, 1]]), np.array([3.0, 5]), np.zeros(2))
    assert model.solve(frozenset()).coordinates == pytest.approx([1, 4], abs=1e-3)


def test_the_shares_who_have_heard_of_each_model_fall_geometrically():
    def flat():
        return Score.of_function(lambda x: 0 * x[:, 0])

    response, z = BestResponse(mobility=[1.0, 1, 1]), table(50)
    response.habits, log = Habits(lag=0.5), Log([Entry(None, z), Entry(flat, z, 1), Entry(flat, z, 2)], 0.0)
    particles = Particles(z, [], 2048)
    simulation = Simulation(log, [0, 1, 2], stages := stages_of(response), particles)
    sources = simulation.sources(stages.values(), particles.repeated(1)[1])
    shares = torch.stack([each.bincount(minlength=3) / len(each) for each in sources])
    assert_close(
        shares, torch.tensor([[1, 0, 0], [1 / 2, 1 / 2, 0], [3 / 16, 3 / 16, 5 / 8]]), atol=0.01, rtol=0
    )


@given(st.floats(-50, 50))
def test_a_contracted_move_keeps_its_direction_and_stays_within_the_column(size):
    x = table(300)[0]
    moved, (low, _, high) = contracted(x, x + size, extent_of(x)), extent_of(x)
    assert ((moved - x) * size >= 0).all()
    assert (low.minimum(x) - 1e-5 <= moved).all() and (moved <= high.maximum(x) + 1e-5).all()
