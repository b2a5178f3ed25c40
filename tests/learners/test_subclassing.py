"""What the docs promise of a learner's attributes, and of its subclasses."""

import pytest
import torch
from helpers import LEARNERS, advance, gaming_problem

import torchperf as tp


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("response_learner", "exploration confidence effort max_risk"),
        ("optimistic", "lipschitz sensitivity radii complexity confidence exploration max_rows max_risk"),
        ("elimination", "lipschitz sensitivity complexity confidence_scale"),
        ("location_ucb", "max_shift growth base_steps confidence_scale"),
        ("shift_learner", "exploration"),
        ("rgd", "step_size decay optimizer"),
        ("rrm", "every fit_steps"),
    ],
)
def test_a_learner_keeps_its_arguments_as_attributes(name, attributes):
    loss, space, history, _ = gaming_problem(rows=50)
    learner = LEARNERS[name](loss, space, base=history, horizon=5, samples_per_step=5)
    common = "space horizon samples_per_step seed max_deployments switch_cost loss_range"
    assert set(f"{common} {attributes}".split()) <= set(dir(learner))


def test_a_subclass_can_rely_on_the_documented_hooks():
    class Counting(tp.Learner):
        _state = ("_seen",)
        _seen = ()

        def _propose(self):
            return self._theta, 2

        def _observe(self, theta, z):
            self._seen = (*self._seen, float(self._dpr(theta[None], [z])))
            self._theta = theta + 1e-3 * torch.rand((), generator=self._stream("nudge"))

    loss, space, _, environment = gaming_problem(rows=50)
    learner, resumed = (Counting(loss, space, horizon=4, samples_per_step=5) for _ in range(2))
    advance(learner, environment)
    resumed.load_state_dict(learner.state_dict())
    assert resumed.elapsed == 2 and len(resumed._seen) == 1 and resumed._seen == learner._seen
    assert torch.equal(resumed.best(), learner._theta) and not torch.equal(learner._theta, tp.get_theta(loss))
