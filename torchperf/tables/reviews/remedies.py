"""What each way out would cost, with and without gaming, on rows that no new network was trained on."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, resample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, get_theta, with_theta
from torchperf.losses import Logistic
from torchperf.optim.fitting import training_rate
from torchperf.optim.search import Search
from torchperf.responses.rows import sign_of
from torchperf.spaces import Ball
from torchperf.tables.features.labels import TargetColumn
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.selection import Stated, choose
from torchperf.tables.pages.estimates import mean_of
from torchperf.tables.reviews.decisions import Losses, Rule
from torchperf.tables.reviews.edits import EditSearch
from torchperf.tables.reviews.review import stages

_HELD_OUT, _MOST_HELD_OUT, _MOST_TRAINED = 0.3, 5000, 12_000  # a share of the rows, and numbers of them
_OPTIONS = 1  # of each number that hardening tries, beside the ends of its move
_STEPS, _BATCH = 300, 512
_KEEP = "keep the model"
_HONEST = 0.2  # the weight of rows as they are, in the loss that hardens; the rest is of rows once gamed


@dataclass(frozen=True)
class Remedy:
    name: str
    flipped: float  # the share of those whom it rejects who can get in
    honest: Losses
    gamed: Losses
    change: tuple[float, float, float]  # its cost once gamed less that of keeping the model, and 95% bounds


def price_remedies(
    table: Table,
    outcome: TargetColumn | None,
    y: np.ndarray,
    roles: Roles,
    search: EditSearch,
    rule: Rule,
    margins: tuple[np.ndarray, np.ndarray],
    seed: int,
    progress: bool,
) -> tuple[list[Remedy], TableModel]:
    """Price each remedy and harden a network, given the model's `margins` before and after gaming."""
    if outcome is None or np.isnan(y).all():
        raise InputError("Remedies are priced on outcomes, so they need a target that the rejected have too.")
    known = np.random.default_rng(seed).permutation(np.flatnonzero(~np.isnan(y)))
    count = min(_MOST_HELD_OUT, round(_HELD_OUT * len(known)))
    held, trained = known[:count], known[count : count + _MOST_TRAINED]
    rules = replace(Preprocessing.fit(table.take(trained), outcome.name, **vars(roles))[0], outcome=outcome)
    theirs, rule = rule, Rule(rule.policy.probability, rule.wants, rule.policy)  # ours give probabilities
    moved = {table.find(str(move.column.name)) for move in search.moves}
    rest = replace(rules, columns=[each for each in rules.columns if each.name not in moved])

    def fitted(own: Preprocessing) -> tuple[TableModel, float]:
        (rows := own.rows(table.take(trained))).check_trainable(outcome)
        first = choose(rows[:2], own, Stated(), rule.policy, seed)
        built = first.architecture
        model = TableModel(first.network, built.activation, own, rule.cutoff, None, built.numbers)
        return model, first.supported_norm or first.radius

    def gamed(model: TableModel) -> tuple[np.ndarray, np.ndarray]:
        own = replace(search, margin=lambda rows: rule.margins(model.score(rows)))
        before = own.margin(search.frame.take(held))
        start, after = own.unedited(held[before > 0], before[before > 0]), before.copy()
        edits = own.together([own.alone(start, index) for index in range(len(own.moves))])
        after[before > 0] = np.where(edits.flipped, edits.margins, start.margins)
        return before, after

    results = {_KEEP: (margins[0][held], margins[1][held])}
    with stages(3, progress) as begin:
        begin("Training without the columns")
        chances = (
            fitted(rest)[0].score(table.take(held)) if rest.columns else np.full(count, y[trained].mean())
        )
        results["drop the columns"] = (rule.margins(chances),) * 2
        begin("Training a network")
        plain, norm = fitted(rules)
        begin("Hardening it")
        options = _options(search, rules, trained)
        z = (rules.encode(search.frame.take(trained)), torch.tensor(y[trained]).float())
        hardened = replace(plain, network=_hardened(plain.network, norm, z, options, rule, seed))
        results["harden a network"] = gamed(hardened)
    kept = rule.costs(margins[1][held], y[held])
    return [
        Remedy(
            name,
            float(((before > 0) & (after <= 0)).sum() / max(1, (before > 0).sum())),
            (theirs if name == _KEEP else rule).losses(before, y[held]),
            (theirs if name == _KEEP else rule).losses(after, y[held]),
            (*(mean_of(rule.costs(after, y[held]) - kept) or (0.0, 0.0, 0.0)),),
        )
        for name, (before, after) in results.items()
    ], hardened


def _options(search: EditSearch, rules: Preprocessing, rows: np.ndarray) -> list[Tensor]:
    """Compute, for each move, the (rows, options, features) that its options add to the rows' features."""
    origin = search.unedited(rows, np.zeros(len(rows))).values
    x, options = rules.encode(search.edited(rows, origin)), []
    for index, move in enumerate(search.moves):
        edits = np.repeat(origin[None], len(own := move.options(rows, _OPTIONS, search.generator)), 0)
        edits[:, index] = own
        options.append(torch.stack([rules.encode(search.edited(rows, each)) - x for each in edits], 1))
    return options


def _hardened(
    network: nn.Module, norm: float, z: Sample, options: list[Tensor], rule: Rule, seed: int
) -> nn.Module:
    """Train adversarially: column by column, each row takes the option that the gradient rewards most."""
    predictor, start = Predictor(loss := Logistic(network)), get_theta(loss)
    sign, generator = sign_of(rule.wants), stream(seed, "hardening")

    def risk(thetas: Tensor, batch: Sample) -> Tensor:
        x, y, *changes = batch
        gamed = x
        for own in changes:
            slopes = sign * predictor.score(thetas[0].detach()).with_gradient(gamed)[1]
            gamed = gamed + own.take_along_dim((own @ slopes[..., None]).argmin(1, keepdim=True), 1)[:, 0]
        honest, edited = sign * predictor.score(thetas[0])(torch.cat([x, gamed])).view(2, -1)
        losses = [binary_cross_entropy_with_logits(sign * s, y) for s in (honest.minimum(edited), honest)]
        return torch.lerp(losses[0], losses[1], _HONEST)[None]

    rows, space = (*z, *options), Ball(norm)
    found = Search(steps=_STEPS, rate=training_rate(space, start, True)).descend(
        lambda thetas: risk(thetas, rows),
        space,
        start[None],
        estimate=lambda thetas: risk(thetas, resample(rows, _BATCH, generator)),
    )
    return with_theta(network, found.theta)
