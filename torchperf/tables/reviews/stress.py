"""How many of the rejected could get in, by moves that the user thinks possible."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError, TorchperfWarning, probability, warn, whole_number
from torchperf.responses.rows import Preference, check_preference
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.wishes import direction
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.models.own_network import Builder
from torchperf.tables.reviews.black_box import as_scorer
from torchperf.tables.reviews.decisions import Rule, outcomes_of
from torchperf.tables.reviews.edits import Edits, EditSearch
from torchperf.tables.reviews.exposure import ColumnExposure, Example, Exposure
from torchperf.tables.reviews.moves import Amount, Move, move_of
from torchperf.tables.reviews.remedies import price_remedies
from torchperf.tables.reviews.review import roles_from, stages

_MOST_ROWS = 50_000  # a larger table is sampled
_PROBED = 500  # of the rejected, who also try each move the wrong way
_CLEAR_TREND = 3.0  # standard errors
_EXAMPLES = 5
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
    cutoff: float = 0.5,
    wants: Preference = "low",
    false_positive_cost: float | None = None,
    false_negative_cost: float | None = None,
    network: Builder | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Exposure:
    """Try the moves on every row that the model rejects.

    Args:
        model: a function from a data frame of raw rows to probabilities, anything with `predict_proba`, a
            stored torchperf model, an ONNX file, or "module:function". It gets every column but the target.
        moves: for each column, the most that people could change it: "+50%", "-2", "+-10", "any", or a
            list of categories.
        wants: whether those with a "low" probability are accepted, or those with a "high" one.
        false_positive_cost, false_negative_cost: by default, those under which the cutoff is the best.
        network: the code of a stored model that has a network of your own.
        options: how the table is read, as for `Campaign.create`.

    Example:
        >>> exposure = stress(boosted, table, "bad", cutoff=0.4, moves={"income": "+50%", "home": "any"})
        >>> exposure.flipped, exposure.columns["income"].flipped
    """
    policy = Policy(probability("The cutoff", cutoff), false_positive_cost, false_negative_cost)
    if not policy.decides:  # the costs under which this cutoff is the best
        policy = Policy(cutoff, max(1.0, cutoff / (1 - cutoff)), max(1.0, (1 - cutoff) / cutoff))
    rule, roles = Rule(cutoff, check_preference(wants), policy), roles_from(options)
    scorer = as_scorer(model, network=network, positive=roles.get("positive", ()))
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    whole = read_table(table, Reading.of(options), column=target)
    rows = whole.take(np.sort(generator.permutation(len(whole))[:_MOST_ROWS]))
    frame = rows.typed(
        [*filter(None, [target]), *roles.get("ignore", ())], roles.get("na", ()), roles.get("categorical", ())
    )
    scores = scorer(frame)
    if scores.min() < 0 or scores.max() > 1:
        raise InputError(f"The model must give probabilities, but gave {scores.min():g} to {scores.max():g}.")
    outcome, y = outcomes_of(rows, target, scores, roles) if target else (None, np.full(len(rows), np.nan))
    if outcome and not outcome.classes:
        raise InputError(f"The target {target!r} must have two classes. Leave it out to go on without one.")
    if outcome and wants == "low" and direction(outcome.name, outcome.classes, None) == "high":
        warn(_WRONG_WISH.format(outcome.name, *outcome.classes), TorchperfWarning)
    search = EditSearch(frame, _moves(frame, rows.label, moves), lambda z: rule.margins(scorer(z)), generator)
    before, classes = rule.margins(scores), outcome.classes if outcome else []
    start = search.unedited(rejected := np.flatnonzero(before > 0), before[before > 0])
    # Which way is wrong is said by the outcomes, or else by the model's own trend.
    worse = before if outcome is None else y * (1 if wants == "low" else -1)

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
            columns[str(move.column.name)] = ColumnExposure(move.text, *shares(own), *wrong_way, unseen)
        begin("Moving them together")
        edits = search.together(singles)
    after = before.copy()
    after[rejected[edits.flipped]] = edits.margins[edits.flipped]
    notes = [
        *rows.notes,
        *[f"a sample of {len(rows):,} of the {len(whole):,} rows"] * (len(rows) < len(whole)),
    ]
    if outcome:
        notes.append(f"scores are taken to be the probability of {outcome.name} = {classes[1]!r}")
        notes.append("predicting that wrongly costs {:.3g}, and missing it {:.3g}".format(*policy.costs))
        notes += [f"{np.isnan(y).sum():,} rows have no outcome, and count in no loss"] * bool(
            np.isnan(y).any()
        )
    return Exposure(
        len(rows),
        len(rejected),
        *shares(edits),
        columns,
        _examples(search, edits, rule, scores),
        rule.losses(before, y),
        rule.losses(after, y),
        outcome.name if outcome else None,
        cutoff,
        notes,
        partial(price_remedies, rows, outcome, roles, search, rule, (before, after), seed, progress),
    )


def _moves(frame: pd.DataFrame, label_of: Any, stated: Mapping[str, Any]) -> list[Move]:
    if not (isinstance(stated, Mapping) and stated):
        raise InputError("Name at least one move, such as income=+50%.")
    labels = [label_of(str(name)) for name in stated]
    for name, label in zip(stated, labels, strict=True):
        if label not in frame.columns or labels.count(label) > 1:
            raise InputError(f"{name!r} cannot be moved, as it is the target, is ignored, or is named twice.")
    return [move_of(frame[label], own) for label, own in zip(labels, stated.values(), strict=True)]


def _wrong_way(search: EditSearch, move: Move, start: Edits, worse: np.ndarray) -> tuple[float, str | None]:
    """The share who get in by as long a move towards `worse` values, and which way those lie."""
    if not isinstance(move, Amount):
        return 0.0, None
    ranks = pd.DataFrame({"x": move.origin, "worse": worse}).dropna().rank()
    if not abs(trend := ranks.corr().to_numpy()[0, 1]) * len(ranks) ** 0.5 > _CLEAR_TREND:
        return 0.0, None
    probe = EditSearch(search.frame, [move.only(trend)], search.margin, search.generator)
    some = search.generator.permutation(len(start.rows))[:_PROBED]
    flipped = probe.alone(probe.unedited(start.rows[some], start.margins[some]), 0).flipped
    return _share(flipped), "up" if trend > 0 else "down"


def _examples(search: EditSearch, edits: Edits, rule: Rule, scores: np.ndarray) -> list[Example]:
    """The cheapest edits of people from just beyond the cutoff to far beyond it."""
    flipped = np.flatnonzero(edits.flipped)
    flipped, efforts, examples = flipped[scores[edits.rows[flipped]].argsort()], search.efforts(edits), []
    for group in np.array_split(flipped if rule.wants == "low" else flipped[::-1], _EXAMPLES):
        for place in group[efforts[group].argsort(kind="stable")[len(group) // 4 :][:1]]:
            row, changes = edits.rows[place], {}
            for move, value in zip(search.moves, edits.values[:, place], strict=True):
                if move.effort(row, value):
                    ends = pd.Series(move.cells(np.array([move.origin[row], value])))
                    changes[str(move.column.name)] = ends.astype(object).where(ends.notna(), None).tolist()
            after = float(rule.scores(edits.margins[place]))
            examples.append(
                Example(
                    f"{search.frame.index.name or 'row'} {search.frame.index[row]}",
                    float(scores[row]),
                    after,
                    changes,
                )
            )
    return examples


def _share(holds: np.ndarray) -> float:
    return float(holds.mean()) if len(holds) else 0.0
