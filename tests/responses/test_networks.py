"""Ordinary layers, hooks and wrappers under `PerformativeLoss`."""

import copy
import pickle
import warnings

import pytest
import torch
from helpers import table
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchperf as tp
from torchperf.responses import BestResponse
from torchperf.responses.risk.ranking import ScoredRows

PEOPLE = BestResponse(mobility=[2.0, 0.0, 1.0])


def around(middle):
    return tp.losses.Brier(nn.Sequential(nn.Linear(3, 6), middle, nn.Tanh(), nn.Linear(6, 1))).double()


def gradient(values, loss):
    loss.zero_grad()
    values.mean().backward()
    return torch.cat([w.grad.flatten() for w in loss.parameters() if w.requires_grad])


class Adapted(nn.Linear):
    """A low-rank adapter, which `eval()` merges into the frozen weight."""

    def __init__(self):
        super().__init__(6, 6)
        self.up, self.down = nn.Parameter(torch.randn(6, 2) / 3), nn.Parameter(torch.randn(2, 6) / 3)
        self.is_merged = self.weight.requires_grad = False

    def train(self, mode=True):
        if self.is_merged == mode:
            self.weight.data += (-1 if mode else 1) * (self.up @ self.down).data
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.is_merged else x @ (self.up @ self.down).T)


class Cached(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits, self.cache = nn.Parameter(torch.randn(6)), {}

    def forward(self, x):
        if self.training:
            return x * self.logits.sigmoid()
        return x * self.cache.setdefault("gates", self.logits.sigmoid().detach())


class Equilibrium(nn.Linear):
    def forward(self, x):
        state = torch.zeros_like(x)
        with torch.set_grad_enabled(self.training and torch.is_grad_enabled()):
            for _ in range(6):
                state = (0.3 * state + super().forward(x)).tanh()
        return x + state


class Centred(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.full((6,), 0.3))

    def forward(self, x):
        if not self.training:
            return x - self.mean
        self.mean.lerp_(x.mean(0).detach(), 0.1)
        return x - x.mean(0)


class Calling(nn.Module):
    def __init__(self, function, inner=None):
        super().__init__()
        self.function, self.inner = function, inner

    def forward(self, x):
        return self.function(x) if self.inner is None else self.function(self.inner, x)


LAYERS = {
    "adapter": Adapted,
    "cache": Cached,
    "equilibrium": lambda: Equilibrium(6, 6),
    "batch norm": lambda: nn.BatchNorm1d(6),
    "running mean": Centred,
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(6, 6)),
    "pruned": lambda: prune.random_unstructured(nn.Linear(6, 6), "weight", 0.3),
    "checkpoint": lambda: Calling(lambda f, x: checkpoint(f, x, use_reentrant=False), nn.BatchNorm1d(6)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_training_follows_the_slope_of_the_deployed_risk(name):
    torch.manual_seed(0)
    loss, z = around(LAYERS[name]()), table(24, dtype=torch.float64)
    state, theta = copy.deepcopy(loss.state_dict()), tp.get_theta(loss)

    def risk(theta):
        torch.manual_seed(0)
        (other := around(LAYERS[name]())).load_state_dict(state)
        nn.utils.vector_to_parameters(theta, [w for w in other.parameters() if w.requires_grad])
        x, moved = z[0], z[0]
        other.eval()
        for _ in range(60):  # by finite differences, which no layer can hide from
            with torch.no_grad():
                slopes = [
                    other.model(moved + e) - other.model(moved - e) for e in 1e-5 * torch.eye(3).double()
                ]
            moved = moved.lerp(x - PEOPLE.mobility.detach() * torch.cat(slopes, 1) / 2e-5, 0.7)
        return other(moved, z[1]).mean().item()

    values, way = tp.PerformativeLoss(loss, PEOPLE)(*z), torch.randn_like(theta)
    assert values.mean().item() == pytest.approx(risk(theta), abs=1e-7)
    slope = (risk(theta + 1e-4 * way) - risk(theta - 1e-4 * way)) / 2e-4
    assert float(gradient(values, loss) @ way) == pytest.approx(slope, abs=1e-5)
    assert all(part.training for part in loss.modules())


def test_an_adapter_trains_after_a_first_call_in_eval_mode():
    loss, z = around(Adapted()), table(24, dtype=torch.float64)
    expected = gradient(tp.PerformativeLoss(loss, PEOPLE)(*z), loss)
    gamed = tp.PerformativeLoss(loss, PEOPLE).eval()
    with torch.inference_mode():
        gamed(*z)
    assert_close(gradient(gamed.train()(*z), loss), expected)


def test_people_see_a_form_that_a_layer_takes_in_its_own_train_method():
    class Sharpened(nn.Linear):
        scale = 1.0

        def train(self, mode=True):
            self.scale = 1.0 if mode else 3.0
            return super().train(mode)

        def forward(self, x):
            return self.scale * super().forward(x)

    loss, z = tp.losses.Brier(Sharpened(3, 1)), table(24)
    gamed = tp.PerformativeLoss(loss, PEOPLE)
    values, moved = gamed(*z), z[0] - 3 * PEOPLE.mobility.float() * loss.model.weight
    assert loss.model.scale == 1
    assert_close(values, loss.eval()(moved, z[1]))


def test_the_model_is_called_once_and_its_statistics_follow_the_responded_rows():
    loss, z, calls = around(nn.BatchNorm1d(6)), table(24, dtype=torch.float64), []
    loss.model[0].register_forward_hook(lambda _, inputs, output: calls.append("forward"))
    loss.model[3].register_full_backward_hook(lambda *_: calls.append("backward"))
    gamed = tp.PerformativeLoss(loss, PEOPLE)
    hidden = loss.model[0](gamed.respond(*z)).detach()
    calls.clear()
    gamed(*z).mean().backward()
    assert calls == ["forward", "backward"] and loss.model[1].num_batches_tracked == 1
    assert_close(loss.model[1].running_mean, 0.1 * hidden.mean(0))


def test_people_see_a_hook_that_changes_the_output():
    loss, z = tp.losses.Brier(nn.Linear(3, 1)), table(24)
    loss.model.register_forward_hook(lambda _, inputs, output: 3 * output)
    expected = z[0] - 3 * PEOPLE.mobility.float() * loss.model.weight
    assert_close(tp.PerformativeLoss(loss, PEOPLE).respond(*z), expected, atol=1e-4, rtol=0)


def test_dropout_acts_in_the_last_pass_alone_with_or_without_a_checkpoint():
    found, z = [], table(24, dtype=torch.float64)
    for call in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=False)):
        torch.manual_seed(0)
        gamed = tp.PerformativeLoss(loss := around(Calling(call, nn.Dropout(0.4))), PEOPLE)
        state = torch.get_rng_state()
        found.append(gradient(values := gamed(*z), loss))
        torch.set_rng_state(state)
        assert_close(values, loss(gamed.respond(*z), z[1]))
    assert_close(*found)


def test_a_model_may_write_to_its_input():
    (x, y), line = table(24), nn.Linear(3, 1)
    kept = x.clone()
    in_place, copying = (
        tp.PerformativeLoss(tp.losses.Brier(nn.Sequential(Calling(centre), line)), PEOPLE)(x, y)
        for centre in (lambda x: x.sub_(0.5), lambda x: x - 0.5)
    )
    assert_close(in_place, copying)
    assert x.equal(kept)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Hardsigmoid(), "Hardsigmoid at 'model.1' has no second derivative"),
        (Calling(lambda x: x.detach() + x / 4), "Calling at 'model.1' has a gradient in x that disagrees"),
        (Calling(lambda f, x: checkpoint(f, x, use_reentrant=True), nn.Tanh()), "use_reentrant=False"),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_what_cannot_work_is_refused_by_name(layer, message):
    loss, z = around(layer), table(200, dtype=torch.float64)
    with pytest.raises(tp.InputError, match=message):
        tp.PerformativeLoss(loss, PEOPLE)(*z)
    with pytest.raises(tp.InputError, match=message):
        tp.ResponseLearner(loss, base=z, horizon=3, samples_per_step=50)


def test_people_who_choose_need_no_second_derivative():
    loss, people = around(nn.Hardsigmoid()), tp.responses.Choice(mobility=[2.0, 0, 1])
    assert gradient(tp.PerformativeLoss(loss, people)(*table(24)), loss).any()


def test_a_straight_through_gradient_is_accepted():
    loss = around(Calling(lambda x: x + ((256 * x).round() / 256 - x).detach()))
    assert gradient(tp.PerformativeLoss(loss, PEOPLE, agent_steps=5)(*table(24)), loss).any()


@pytest.mark.filterwarnings("ignore")  # of observers that follow the batch, and that torch means to move
def test_a_quantised_model_trains_and_its_observer_sees_each_batch_once():
    loss, z = around(torch.ao.quantization.FakeQuantize()).float(), table(64)
    gamed, alone = tp.PerformativeLoss(loss, PEOPLE, agent_steps=12), copy.deepcopy(loss)
    alone(gamed.respond(*z), z[1])
    assert gradient(gamed(*z), loss).any()
    assert_close(loss.state_dict(), alone.state_dict())


def test_dropout_still_acts_beside_batch_norm():
    attention = nn.TransformerEncoderLayer(6, 2, 8, dropout=0.5, batch_first=True)
    loss = around(
        nn.Sequential(nn.BatchNorm1d(6, momentum=0), Calling(lambda f, x: f(x[:, None])[:, 0], attention))
    )
    gamed, z = tp.PerformativeLoss(loss, PEOPLE, agent_steps=3), table(24, dtype=torch.float64)
    assert (gamed(*z) - gamed(*z)).abs().mean() > 1e-3


@pytest.mark.parametrize("part", ["model", "loss", "both"])
def test_compiling_changes_nothing(part):
    loss, z = around(nn.LayerNorm(6)), table(24, dtype=torch.float64)
    expected = gradient(tp.PerformativeLoss(loss, PEOPLE)(*z), loss)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's own, of its internals
        if part != "loss":
            loss.model = torch.compile(loss.model, backend="aot_eager")
        gamed = tp.PerformativeLoss(loss, PEOPLE)
        gamed = gamed if part == "model" else torch.compile(gamed, backend="aot_eager")
        assert_close(gradient(gamed(*z), loss), expected)


def test_kinks_are_rounded_in_any_network_as_in_a_plain_stack():
    stack, z = (
        nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1)).double(),
        table(24, dtype=torch.float64),
    )
    losses = (tp.losses.Brier(model) for model in (stack, Calling(lambda f, x: f(x), stack)))
    assert_close(*(gradient(tp.PerformativeLoss(own, PEOPLE, agent_steps=12)(*z), own) for own in losses))


@pytest.fixture(scope="module")
def fitted():
    line, (x, y) = nn.Linear(3, 1).requires_grad_(False), table(3000)
    line.weight.copy_(torch.tensor([1.0, 0.5, 0.5]))
    moved = x - y[:, None] * torch.tensor([1.5, 0, 0])
    return tp.fit_response([(None, (x[:1500], y[:1500])), (line, (moved[1500:], y[1500:]))])


def noise_of_subsampling(fitted, weights):
    """Give the bias and the noise that it adds to a batch's gradient, over that gradient's own noise."""
    loss, batches = tp.losses.Brier(nn.Linear(3, 1)), torch.arange(2400).view(-1, 8).T
    loss.model.weight.data, loss.model.bias.data = torch.tensor([weights]), torch.tensor([-0.5])
    whole, some = (tp.PerformativeLoss(loss, fitted, subsample=own) for own in (False, True))
    exact = torch.stack([gradient(whole(*fitted.dataset[own]), loss) for own in batches])
    errors = torch.stack([gradient(some(*fitted.dataset[batches[0]]), loss) for _ in range(55)]) - exact[0]
    with torch.no_grad():
        assert_close(some(*fitted.dataset[:99]), whole(*fitted.dataset[:99]))
    return errors.mean(0).norm() / exact.std(0).norm(), errors.std(0).norm() / exact.std(0).norm()


@pytest.mark.parametrize("weights", [[0.3, 0.8, 0.8], [2.0, 0.5, 0.5]])
def test_subsampling_adds_no_bias_and_little_noise(fitted, weights):
    bias, noise = noise_of_subsampling(fitted, weights)
    assert bias < 0.2 and 0.05 < noise < 2.5


def test_more_people_respond_where_that_changes_their_loss_more(fitted):
    def responding(weight):
        loss, rows = tp.losses.Brier(nn.Linear(3, 1)), []
        loss.model.weight.data, loss.model.bias.data = torch.tensor([[weight, 0.5, 0.5]]), torch.zeros(1)
        loss.model.register_forward_hook(lambda _, inputs, output: rows.append(inputs[0]))
        x, y, person = fitted.dataset[:1000]  # of the history, who had not moved
        tp.PerformativeLoss(loss, fitted)(x, y, person)
        has_moved = (rows[-1] - x).abs().amax(1) > 1e-3
        return has_moved[y == 1].float().mean()

    assert responding(0.1) < 0.15 and responding(2.0) > 0.5


def train(model, fitted, share):
    """Take three steps on a `share` of each batch, and give the weights."""
    gamed = tp.PerformativeLoss(tp.losses.Brier(model), fitted)
    optimizer = torch.optim.SGD(gamed.parameters(), 1.0)
    for batch in torch.randperm(2400, generator=torch.Generator().manual_seed(0)).split(800):
        optimizer.zero_grad()
        gamed(*fitted.dataset[batch[share]]).mean().backward()
        optimizer.step()
    return tp.get_theta(model)


def train_one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    model, fitted = pickle.loads((folder / "start").read_bytes())
    theta = train(nn.parallel.DistributedDataParallel(model), fitted, slice(rank, None, 2))
    torch.save(theta, folder / f"rank {rank}")
    torch.distributed.destroy_process_group()


@pytest.mark.long
def test_two_ranks_end_as_one_process_does_on_the_joined_batches(fitted, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    model = around(nn.Identity()).model
    model.register_buffer("version", torch.ones(1))  # which every pass through the wrapper would broadcast
    (tmp_path / "start").write_bytes(pickle.dumps((model, fitted)))
    torch.multiprocessing.spawn(train_one_rank, (tmp_path,), 2)
    start, expected = tp.get_theta(model), train(model, fitted, slice(None))
    assert (expected - start).norm() > 0.05
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"rank {rank}"), expected)


def test_a_sharded_model_is_refused():
    from torch.distributed.fsdp import FSDPModule

    sharded = type("Sharded", (FSDPModule, nn.Linear), {})  # as `fully_shard` leaves a module
    (model := nn.Linear(3, 1)).__class__ = sharded
    with pytest.raises(tp.InputError, match="sharded by FSDP"):
        tp.PerformativeLoss(tp.losses.Brier(model), PEOPLE)(*table(24))


def test_metrics_rank_the_held_out_people_once_they_have_responded(fitted):
    loss = tp.losses.Brier(nn.Linear(3, 1))
    loss.model.weight.data = torch.tensor([[1.0, 0.5, 0.5]])
    gamed = tp.PerformativeLoss(loss, fitted)
    (scores, labels, weights), figures = gamed.scored(), gamed.metrics(review_rate=0.25)
    assert_close(scores, loss.model(gamed.respond(*fitted.validation[:]))[:, 0], atol=1e-3, rtol=0)
    assert_close(((scores.sigmoid() - labels).square() * weights).sum() / weights.sum(), gamed.estimate()[0])
    above = scores[labels == 1, None] > scores[labels == 0]
    assert figures["validation/auc"] == pytest.approx(float(above.float().mean()), abs=1e-4)
    reviewed = labels[scores.topk(len(scores) // 4).indices].sum() / labels.sum()
    assert figures["validation/recall"] == pytest.approx(float(reviewed), abs=1e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 1), st.integers(1, 3)), max_size=12))
def test_a_weight_counts_as_so_many_rows_and_ties_are_shared(rows):
    scores, labels, weights = torch.tensor([(2, 0, 1), (2, 1, 1), *rows]).T
    ranked = ScoredRows(scores, labels, weights)
    scores, labels = scores.repeat_interleave(weights), labels.repeat_interleave(weights)
    gaps = scores[labels == 1, None] - scores[labels == 0]
    assert ranked.auc() == pytest.approx(float((gaps.sign() + 1).double().mean() / 2))
    above, level = (scores[:, None] < scores).sum(1), (scores[:, None] == scores).sum(1)
    chances = ((0.3 * len(scores) - above) / level).clamp(0, 1)
    assert ranked.recall(0.3) == pytest.approx(float(chances @ labels.float() / labels.sum()), abs=1e-6)
