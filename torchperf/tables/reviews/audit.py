"""Whether a deployed model was gamed, from its logs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.stats import rankdata

from torchperf.core.samples import Sample
from torchperf.errors import InputError, whole_number
from torchperf.responses.logs.changes import CHANGED, changes_of
from torchperf.responses.rows import Preference, spread_of
from torchperf.responses.signs.cutoff import Bins, bunching, calibration_step
from torchperf.responses.signs.repeats import reapplying
from torchperf.responses.signs.verdict import Sign, Signs
from torchperf.storage.text import argument
from torchperf.tables.features.kinds import person_codes
from torchperf.tables.features.labels import TargetColumn
from torchperf.tables.features.logs import Logs
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.survey import survey
from torchperf.tables.findings import Aside, Block, Chart, Section
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.models.own_network import Builder
from torchperf.tables.pages import charts
from torchperf.tables.pages.columns import columns_section
from torchperf.tables.reviews.decisions import Rule, outcomes_of
from torchperf.tables.reviews.review import stages
from torchperf.tables.reviews.verdict import Audit, Verdict
from torchperf.tables.reviews.versions import Versions

_MOST_ROWS, _MOST_CELLS = 60_000, 3_000_000  # whose columns are looked at. Scores and outcomes all count
_PERIODS, _FEWEST_ROWS = 4, 30  # into which the logs are cut to look for a shift, and the least in each
_ALIKE = 0.05  # how far periods may differ in their share of rows with an outcome, and still be compared
_CLEARLY = 4.0  # standard errors


def audit(
    table: Source,
    target: str | None = None,
    *,
    score: str,
    cutoff: float,
    wants: Preference = "low",
    date: str | None = None,
    version: str | None = None,
    id: str | None = None,
    models: Mapping[Any, Any] | None = None,
    network: Builder | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Audit:
    """Test a deployed model's logs for gaming. Only the score and the cutoff are needed.

    Args:
        table: a path or a data frame, with one row for each application, the rejected too. Rows with no score
            are the history.
        target: the column of outcomes, which may be blank.
        score: the column of scores, on any scale that all versions share.
        cutoff: the last score that is accepted.
        wants: whether "low" scores are accepted, or "high" ones.
        date: the column of the time.
        version: the column of the model's version.
        id: the column that says who applied.
        models: the model of each version, as for `stress`, which describes the other arguments.

    Examples:
        >>> found = tp.audit("logs.csv", "default", score="pd", cutoff=0.4)
        >>> found.verdict, found.bunching.p_value
    """
    roles = replace(Roles.taken_from(options), id=id)
    with stages(3, progress) as begin:
        begin("Reading the logs")
        whole = read_table(table, Reading.of(options), column=score)
        named = {"target": target, "score": score, "date": date, "version": version, "id": id}
        named = {role: whole.find(name) for role, name in named.items() if name is not None}
        if len({*named.values()}) < len(named):
            raise InputError(f"{', '.join(named)} must each name a different column.")
        logs = Logs.of(whole, score, date, version, roles)
        whole, rule, outcome, y = logs.table, Rule.on(logs.scores, cutoff, wants), None, np.nan * logs.scores
        if target:
            whole, outcome, y = outcomes_of(whole, target, logs.scores, rule, roles)
        margins, is_scored = rule.smooth_margins(logs.scores), logs.versions >= 0
        heap, detectable = bunching(margins[is_scored])
        tests = {"bunching": heap, "calibration": calibration_step(margins[is_scored], y[is_scored])}

        begin("Looking at the columns")
        people = person_codes(whole, id) if id else np.arange(len(whole))
        rows = _sample(people, logs, min(_MOST_ROWS, _MOST_CELLS // len(whole.names)), seed)
        roles = replace(roles, ignore=[*map(str, named.values()), *roles.ignore])
        found = survey(sample := whole.take(rows), None, roles)
        rules = Preprocessing(found.columns, outcome or TargetColumn("", []), [*roles.na])
        x, is_own = rules.encode(sample), is_scored[rows]
        tests["repeats"], moved = Sign("This test needs a column of IDs."), list[str]()
        if id:
            own = rows[is_own]
            tests["repeats"], moved = reapplying(
                x[is_own].numpy(), rules.features, margins[own], people[own], logs.times[own]
            )
        periods = _periods(is_own, is_timed=bool(date or version))
        shifted = _shifted(x, y[rows], periods, rules)

        begin("Scoring rows under each version")
        versions = Versions.of(models, network, sample, roles, logs, rows, margins[rows])
        tests["versions"] = versions.advantage(x)
        signs, is_followed = Signs(tests, detectable), tests["versions"].is_seen
        moves, account = (
            versions.account(rules, x, y[rows], is_followed, seed) if signs.show_gaming else ([], [])
        )
    moved += [each.feature for each in moves]
    gamed = rules.names_of(gamed_features := moved if signs.show_gaming else [])
    changes = _changes(margins[rows], logs.versions[rows], y[rows], periods, outcome)
    verdict: Verdict = "gamed" if signs.show_gaming else "shifted" if shifted or changes else "nothing found"
    if rule.are_chances and outcome and outcome.classes:
        changes += _surprise(logs.scores[margins <= 0], y[margins <= 0], outcome)
    ends = [x[own] for own in (periods[0], periods[-1])] if periods else []
    flags = [f"--{role} {argument(str(name))}" for role, name in named.items() if role != "id"]
    flags += [f"--cutoff {cutoff:g} --wants {wants}"] if rule.are_chances else []
    flags += ["--partial-labels"] if np.isnan(y).any() else []
    return Audit(
        verdict,
        signs.p_value,
        gamed,
        [name for name in rules.names_of(shifted) if name not in gamed],
        **tests,
        detectable=detectable,
        changes=changes,
        moves=moves,
        account=account,
        rows=int(is_scored.sum()),
        accepted=float((margins[is_scored] <= 0).mean()),
        notes=[
            *whole.notes,
            _reading(logs, rule, whole.find(score)),
            *(note for note in found.notes if "left out" in note),
            *versions.notes,
        ],
        _exhibits=[
            _around_the_cutoff(rule, logs.scores[is_scored], y[is_scored], outcome),
            columns_section(rules, ends, gamed_features, shifted, ("the earliest rows", "the latest")),
        ],
        _target=outcome.name if outcome else None,
        _campaign=f"torchperf campaign init DIR --data FILE {' '.join(flags)}",
    )


def _around_the_cutoff(
    rule: Rule, scores: np.ndarray, y: np.ndarray, outcome: TargetColumn | None
) -> Section | None:
    if (bins := Bins.of(rule.smooth_margins(scores))) is None:
        return None
    draw = partial(charts.around_the_cutoff, bins, scores, rule.smooth_margins, rule.cutoff, rule.are_chances)
    blocks: list[Block] = [
        Aside(
            "Honest applicants do not know on which side of the cutoff they will fall, so their scores run "
            "through it smoothly. People who game leave a heap on the accepted side, and a hole on the "
            "other."
        ),
        Chart("The number of rows at each score, around the cutoff", draw),
    ]
    if outcome and not np.isnan(y).all():
        blocks += [
            Aside(
                f"The next chart shows {outcome.measure} at the same scores, with 95% intervals. People who "
                "game keep their real risk as they cross the cutoff, which makes a step there."
            ),
            Chart("The outcomes at each score, around the cutoff", partial(draw, outcome.in_own_units(y))),
        ]
    return Section("scores", "Scores around the cutoff", blocks)


def _reading(logs: Logs, rule: Rule, name: str) -> str:
    side, history = "at most" if rule.wants == "low" else "at least", int((logs.versions < 0).sum())
    note = f"{name}: a score of {side} {rule.cutoff:g} is taken to be accepted"
    if history:
        note += f"; {history:,} rows have none, and are taken to be from before any model"
    return f"{note}; the versions in time order are {', '.join(logs.names[:20])}" if logs.names[1:] else note


def _sample(people: np.ndarray, logs: Logs, most: int, seed: int) -> np.ndarray:
    """Sample about `most` rows, by whole people, ordered with the history first and then by time."""
    draws = np.random.default_rng(whole_number("seed", seed, 0)).random(people.max() + 1)[people]
    rows = np.flatnonzero(draws < most / len(people))
    has_dates = not np.array_equal(logs.times, np.arange(len(people)))
    return rows[np.lexsort((logs.times[rows], (logs.versions >= 0 if has_dates else logs.versions)[rows]))]


def _periods(is_scored: np.ndarray, is_timed: bool) -> list[np.ndarray]:
    """Split the rows into the history and stretches of time, or give none if fewer than two result."""
    stretches = np.array_split(np.flatnonzero(is_scored), _PERIODS if is_timed else 1)
    parts = [own for own in (np.flatnonzero(~is_scored), *stretches) if len(own) >= _FEWEST_ROWS]
    return parts if len(parts) > 1 else []


def _have_changed(x: torch.Tensor, y: np.ndarray | None, periods: list[np.ndarray]) -> np.ndarray:
    """Flag the features that have changed across the periods, within the labels y if there are any."""
    labels = torch.zeros(len(x)) if y is None else torch.from_numpy(y)
    samples: list[Sample] = [(x[own], labels[own]) for own in periods]
    return (changes_of(samples, [] if y is None else [0, 1], spread_of(x)) > CHANGED).numpy()


def _shifted(x: torch.Tensor, y: np.ndarray, periods: list[np.ndarray], rules: Preprocessing) -> list[str]:
    if not (periods and rules.columns):
        return []
    changed = _have_changed(x, y if rules.classes else None, periods)
    return [name for name, own in zip(rules.features, changed, strict=True) if own]


def _changes(
    margins: np.ndarray,
    versions: np.ndarray,
    y: np.ndarray,
    periods: list[np.ndarray],
    outcome: TargetColumn | None,
) -> list[str]:
    """Describe any change over time in the scores under one model version, and in the outcomes."""
    lines, ranks = [], np.zeros(len(margins))
    for own in (versions == each for each in np.unique(versions[versions >= 0])):
        ranks[own] = rankdata(margins[own]) / own.sum()
    scored = [own for own in periods if versions[own[0]] >= 0]
    if len(scored) > 1 and _have_changed(torch.from_numpy(ranks)[:, None], None, scored).any():
        lines.append("The scores have changed over time, under one and the same model.")
    lacking = [np.isnan(y[own]).mean() for own in periods]
    alike = (own for own, share in zip(periods, lacking, strict=True) if abs(share - lacking[-1]) < _ALIKE)
    known = [rows for own in alike if len(rows := own[~np.isnan(y[own])]) >= _FEWEST_ROWS]
    outcomes = torch.from_numpy(y).nan_to_num()[:, None]
    if outcome and len(known) > 1 and _have_changed(outcomes, None, known).any():
        means = [outcome.in_own_units(y[own]).mean() for own in known]
        path = ", ".join(format(mean, ".1%" if outcome.classes else ".3g") for mean in means)
        lines.append(f"Over time, {outcome.measure} has changed: {path}.")
    return lines


def _surprise(chances: np.ndarray, y: np.ndarray, outcome: TargetColumn) -> list[str]:
    """Say if the accepted turned out otherwise than predicted. Gaming does that, but so does overfitting."""
    chances, y = chances[~np.isnan(y)], y[~np.isnan(y)]
    if not abs((y - chances).sum()) > _CLEARLY * np.sqrt((chances * (1 - chances)).sum() + 1):
        return []
    return [
        f"Of the accepted, {y.mean():.1%} had {outcome.name} = {outcome.classes[1]}, where the scores "
        f"predicted {chances.mean():.1%}."
    ]
