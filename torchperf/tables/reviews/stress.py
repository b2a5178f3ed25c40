"""How many of the rejected could get in, by moves that the user thinks possible."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchperf.errors import InputError, TorchperfWarning, warn, whole_number
from torchperf.responses.rows import Preference, check_preference, sign_of
from torchperf.storage.text import listing
from torchperf.tables.features.kinds import people_in
from torchperf.tables.features.logs import are_chances
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.wishes import direction
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table
from torchperf.tables.models.own_network import Builder
from torchperf.tables.models.quality import calibrated
from torchperf.tables.reviews.black_box import BlackBox, inputs_for
from torchperf.tables.reviews.decisions import Rule, outcomes_of, trend
from torchperf.tables.reviews.edits import Edits, EditSearch
from torchperf.tables.reviews.examples import examples_of
from torchperf.tables.reviews.exposure import ColumnExposure, Exposure
from torchperf.tables.reviews.moves import Amount, Move, move_of
from torchperf.tables.reviews.remedies import price_remedies
from torchperf.tables.reviews.review import stages

_MOST_ROWS = 50_000  # a larger table is sampled
_PROBED = 500  # of the rejected, who also try each move the wrong way
_CLEAR_TREND = 3.0  # standard errors
_WRONG_WISH = (
    "The model gives the probability of {0} = {2!r}, and people are taken to want that low. If they want it "
    "high, pass --wants high. If the cutoff is on the probability of {1!r}, name that class in --positive."
)


def stress(
    model: Any,
    table: Source,
    target: str | None = None,
    *,
    moves: Mapping[str, Any],
    cutoff: float | None = None,
    wants: Preference = "low",
    false_positive_cost: float | None = None,
    false_negative_cost: float | None = None,
    network: Builder | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Exposure:
    """Find how many of the rejected could get a black-box model to accept them, by moves that you allow.

    The search asks only for scores, on up to 50,000 rows. It can miss a way in, but never invents one.

    Args:
        model: a function from a data frame of raw rows to scores, anything with `predict_proba`, a stored
            torchperf model, an ONNX file, or "module:function". It gets every column but the target.
        table: a path or a data frame.
        target: the column of outcomes, which the costs and the remedies need.
        moves: for each column, the most that people could change it: "+50%", "-2", "+-10", "any", or a list
            of categories.
        cutoff: the last score that is accepted, on any scale. By default it is that of a torchperf model,
            and 0.5 for other probabilities.
        wants: whether those with a "low" score are accepted, or those with a "high" one.
        false_positive_cost: the cost of predicting label 1 wrongly.
        false_negative_cost: that of missing it. By default, they are those under which the cutoff is best.
        network: the code of a stored model that has a network of your own.
        seed: fixes all sampling and training.
        progress: show a bar on standard error, if that is a terminal.
        options: the flags for reading a table, such as `positive`, `ignore`, `na` or `encoding`.

    Examples:
        >>> def scorer(frame):
        ...     return (frame["debt"] / 50_000).clip(0, 1)
        >>> exposure = tp.stress(scorer, "history.csv", moves={"debt": "-40%"})
        >>> exposure.flipped, exposure.columns["debt"].flipped
    """
    roles, box = Roles.taken_from(options), BlackBox(model, network=network)
    box.choose_class(roles.positive or (), check_preference(wants))
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    rows = whole = read_table(table, Reading.of(options), column=target)
    if len(whole) > _MOST_ROWS:
        rows = whole.take(np.sort(generator.permutation(len(whole))[:_MOST_ROWS]))
        rows.notes.append(f"a sample of {len(rows):,} of the {len(whole):,} rows")
    scores = box(frame := inputs_for([box], rows, [target] if target else [], roles))
    if cutoff is None and not are_chances(scores):
        raise InputError(
            f"The model gives {scores.min():g} to {scores.max():g}, so --cutoff must be on that scale."
        )
    rule, outcome, y = Rule.on(scores, box.cutoff if cutoff is None else cutoff, wants), None, np.nan * scores
    if target:
        rows, outcome, y = outcomes_of(rows, target, scores, rule, roles, box.scored)
        if not outcome.classes:
            raise InputError(
                f"The target {target!r} must have two classes. Leave it out to go on without one."
            )
        if wants == "low" and direction(outcome.name, outcome.classes, None) == "high":
            warn(_WRONG_WISH.format(outcome.name, *outcome.classes), TorchperfWarning)
    rule = rule._replace(policy=_policy(rule, scores, y, false_positive_cost, false_negative_cost))
    codes = {*(str(label).strip() for label in box.categories), *map(rows.find, roles.categorical)}
    search = EditSearch(frame, _moves(frame, rows, moves, codes), lambda z: rule.margins(box(z)), generator)
    before, classes = rule.margins(scores), outcome.classes if outcome else []
    start = search.unedited(rejected := np.flatnonzero(before > 0), before[before > 0])
    # Which way is wrong is said by the outcomes, or else by the model's own trend.
    worse = before if outcome is None else y * sign_of(wants)

    def shares(edits: Edits) -> tuple[float, dict[str, float]]:
        own = {name: edits.flipped[y[rejected] == label] for label, name in enumerate(classes)}
        return _share(edits.flipped), {name: _share(each) for name, each in own.items() if len(each)}

    columns, singles = {}, []
    with stages(len(search.moves) + 1, progress) as begin:
        for index, move in enumerate(search.moves):
            begin(f"Moving {move.column.name}")
            singles.append(own := search.alone(start, index))
            unseen = _share(own.flipped & move.is_unseen(rejected, own.values[index]))
            wrong_way = _wrong_way(search, move, start, worse)
            columns[str(move.column.name).strip()] = ColumnExposure(
                move.text, *shares(own), *wrong_way, unseen
            )
        begin("Moving them together")
        edits = search.together(singles)
    after = before.copy()
    after[rejected[edits.flipped]] = edits.margins[edits.flipped]
    notes, scored = [*rows.notes], classes[1:] if outcome else box.scored
    if not rule.are_chances:
        notes.append("the scores are no probabilities, so the cutoff is taken to be on their own scale")
    if scored:
        notes.append(
            f"a high score is taken to predict {outcome.name if outcome else 'the class'} "
            f"{listing([*map(repr, scored)])}"
        )
    if len(rejected) and np.isnan(y[rejected]).all():  # so nothing says what letting them in would cost
        y = np.nan * y
    elif outcome:
        notes.append("a false alarm costs {:.3g}, and a missed case costs {:.3g}".format(*rule.policy.costs))
        if lacking := np.isnan(y).sum():
            notes.append(f"{lacking:,} rows have no outcome, and count in no cost")
    return Exposure(
        len(rows),
        len(rejected),
        *shares(edits),
        columns,
        examples_of(search, edits, rule, before, people_in(rows)),
        rule.losses(before, y),
        rule.losses(after, y),
        outcome.name if outcome else None,
        rule.cutoff,
        notes,
        partial(price_remedies, rows, outcome, y, roles, search, rule, (before, after), seed, progress),
    )


def _policy(rule: Rule, scores: np.ndarray, y: np.ndarray, *costs: float | None) -> Policy:
    """Give the probability at the cutoff, with the stated costs or those that make it the best."""
    chance = rule.cutoff if rule.are_chances else 0.5
    if not (rule.are_chances or np.isnan(y).all()):
        points, labels = (
            torch.tensor(own).float() for own in (np.append(scores, rule.cutoff), np.append(y, np.nan))
        )
        chance = float(calibrated(points, labels)[-1].sigmoid().clamp(1e-4, 1 - 1e-4))
    best = max(1.0, chance / (1 - chance)), max(1.0, (1 - chance) / chance)
    return Policy(chance, *(best if costs == (None, None) else costs))


def _moves(
    frame: pd.DataFrame, table: Table, stated: Mapping[str, Any], codes: Collection[str]
) -> list[Move]:
    if not (isinstance(stated, Mapping) and stated):
        raise InputError("Name at least one move, such as income=+50%.")
    names, labels = [table.find(str(name)) for name in stated], {str(each).strip(): each for each in frame}
    for name in names:
        if name not in labels or names.count(name) > 1:
            raise InputError(f"{name!r} cannot be moved, as it is the target, is ignored, or is named twice.")
    return [move_of(frame[labels[n]], own, n in codes) for n, own in zip(names, stated.values(), strict=True)]


def _wrong_way(search: EditSearch, move: Move, start: Edits, worse: np.ndarray) -> tuple[float, str | None]:
    """Find the share who get in by as long a move towards `worse` values, and which way those lie."""
    if not isinstance(move, Amount) or abs(way := trend(move.origin, worse)) <= _CLEAR_TREND:
        return 0.0, None
    probe = EditSearch(search.frame, [move.only(way)], search.margin, search.generator)
    some = search.generator.permutation(len(start.rows))[:_PROBED]
    flipped = probe.alone(probe.unedited(start.rows[some], start.margins[some]), 0).flipped
    return _share(flipped), "up" if way > 0 else "down"


def _share(holds: np.ndarray) -> float:
    return float(holds.mean()) if len(holds) else 0.0
