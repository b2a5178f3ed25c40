"""Whether a model that has been out was gamed, from its logs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import logit
from scipy.stats import rankdata

from torchperf.core.samples import Sample
from torchperf.errors import InputError, real_number, whole_number
from torchperf.responses.logs.changes import CHANGED, changes_of
from torchperf.responses.rows import Preference, check_preference, spread_of
from torchperf.responses.signs.cutoff import bunching, calibration_step
from torchperf.responses.signs.repeats import reapplying
from torchperf.responses.signs.verdict import Sign, Signs
from torchperf.storage.text import argument
from torchperf.tables.features.labels import Outcome
from torchperf.tables.features.logs import Logs
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.survey import survey
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table
from torchperf.tables.models.own_network import Builder
from torchperf.tables.pages.columns import cards
from torchperf.tables.reviews.decisions import Rule, outcomes_of
from torchperf.tables.reviews.findings import Audit, Exhibits, Verdict
from torchperf.tables.reviews.review import roles_from, stages
from torchperf.tables.reviews.versions import Versions

_MOST_ROWS, _MOST_CELLS = 60_000, 3_000_000  # whose columns are looked at. Scores and outcomes all count
_PERIODS, _FEWEST_ROWS = 4, 30  # into which the logs are cut to look for a shift, and the least in each
_SUREST = 1e-6  # a probability nearer than this to 0 or 1 counts as this near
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
    """Weigh the signs of gaming in a table of logs. It needs only the score and the cutoff.

    Args:
        table: one row for each application, the rejected too. Rows with no score are the history.
        target: the column of outcomes, which may be blank.
        score: the column of scores, on any scale. A score exactly at the `cutoff` is accepted.
        wants: whether "low" scores are accepted, or "high" ones.
        date, version, id: the columns of the time, the model's version, and the applicant.
        models: the model of each version, as for `stress`.
        options: how the table is read, as for `Campaign.create`.

    Example:
        >>> found = audit(logs, "bad", score="pd", cutoff=0.4, date="day", version="model")
        >>> found.verdict, found.bunching.p_value
    """
    rule, roles = Rule(real_number("The cutoff", cutoff), check_preference(wants)), roles_from(options)
    with stages(3, progress) as begin:
        begin("Reading the logs")
        whole = read_table(table, Reading.of(options), column=score)
        named = {"target": target, "score": score, "date": date, "version": version, "id": id}
        named = {role: whole.find(name) for role, name in named.items() if name is not None}
        if len({*named.values()}) < len(named):
            raise InputError(f"{', '.join(named)} must each name a different column.")
        logs = Logs.of(whole, score, date, version, roles.get("na", ()))
        outcome, y = (
            outcomes_of(whole, target, logs.scores, roles) if target else (None, np.nan * logs.scores)
        )
        margins, is_scored, is_chance = (
            _margins(logs.scores, rule),
            logs.versions >= 0,
            _are_chances(logs.scores, rule),
        )
        heap, detectable = bunching(margins[is_scored])
        tests = {"bunching": heap, "calibration": calibration_step(margins[is_scored], y[is_scored])}

        begin("Looking at the columns")
        people = _people(whole, id)
        rows = _sample(people, logs, min(_MOST_ROWS, _MOST_CELLS // len(whole.names)), seed)
        sample, aside = whole.take(rows), [*map(str, named.values()), *roles.get("ignore", ())]
        found = survey(sample, None, replace(Roles(**roles), ignore=aside))
        rules = Preprocessing(found.columns, outcome or Outcome("", []), roles.get("na", []))
        x, is_own = rules.encode(sample), is_scored[rows]
        tests["repeats"], moved = Sign("That takes a column of IDs."), list[str]()
        if id:
            own = rows[is_own]
            tests["repeats"], moved = reapplying(
                x[is_own].numpy(), rules.features, margins[own], people[own], logs.times[own]
            )
        periods = _periods(is_own, is_timed=bool(date or version))
        shifted = _shifted(x, y[rows], periods, rules)

        begin("Scoring rows under each version")
        frame = sample.typed(aside, rules.na, roles.get("categorical", ())) if models else pd.DataFrame()
        versions = Versions.of(models, network, frame, logs, rows, margins[rows])
        tests["versions"] = versions.advantage(x)
        signs = Signs(tests, detectable)
        account = versions.account(rules, sample, x, y[rows], seed) if signs.show_gaming else None
    moved += [each.feature for each in account.moves] if account else []
    gamed = rules.names_of(moved) * signs.show_gaming
    changes = _changes(margins[rows], logs.versions[rows], y[rows], periods, outcome)
    verdict: Verdict = "gamed" if signs.show_gaming else "shifted" if shifted or changes else "nothing found"
    if is_chance and outcome and outcome.classes:
        changes += _surprise(logs.scores[margins <= 0], y[margins <= 0], outcome)
    ends = [x[own] for own in (periods[0], periods[-1])] if periods else []
    flags = " ".join(f"--{role} {argument(str(name))}" for role, name in named.items() if role != "id")
    return Audit(
        verdict,
        signs.p_value,
        gamed,
        [name for name in rules.names_of(shifted) if name not in gamed],
        **tests,
        detectable=detectable,
        changes=changes,
        moves=account.moves if account else [],
        account=account.sentences if account else [],
        rows=int(is_scored.sum()),
        accepted=float((margins[is_scored] <= 0).mean()),
        notes=[
            *whole.notes,
            *logs.notes,
            _reading(logs, rule, whole.find(score)),
            *(note for note in found.notes if "left out" in note),
            *versions.notes,
        ],
        _signs=signs,
        _exhibits=Exhibits(
            margins[is_scored],
            y[is_scored] if outcome is None else outcome.in_own_units(y[is_scored]),
            logs.scores[is_scored],
            outcome,
            lambda: cards(rules, ends, moved * signs.show_gaming, shifted),
            f"torchperf campaign init DIR --data FILE {flags}"
            + f" --cutoff {cutoff:g} --wants {wants}" * is_chance
            + " --partial-labels" * bool(np.isnan(y).any()),
        ),
    )


def _are_chances(scores: np.ndarray, rule: Rule) -> bool:
    return bool(0 < rule.cutoff < 1 and np.nanmin(scores) >= 0 and np.nanmax(scores) <= 1)


def _margins(scores: np.ndarray, rule: Rule) -> np.ndarray:
    """Probabilities are compared as log-odds, in which their density is smoother."""
    if not np.nanmin(scores) <= rule.cutoff <= np.nanmax(scores) and not _are_chances(scores, rule):
        raise InputError(
            f"The cutoff {rule.cutoff:g} is outside the scores, which go from {np.nanmin(scores):g} to "
            f"{np.nanmax(scores):g}. Give it on their scale."
        )
    if not _are_chances(scores, rule):
        return rule.margins(scores)
    is_level = np.isclose(scores, rule.cutoff, rtol=1e-7, atol=0)  # as float32 has it
    return (
        rule._replace(cutoff=logit(rule.cutoff)).margins(logit(scores.clip(_SUREST, 1 - _SUREST))) * ~is_level
    )


def _reading(logs: Logs, rule: Rule, name: str) -> str:
    side, history = "at most" if rule.wants == "low" else "at least", int((logs.versions < 0).sum())
    return (
        f"{name}: a score of {side} {rule.cutoff:g} is taken to be accepted"
        + f"; {history:,} rows have none, and are taken to be from before any model" * bool(history)
        + f"; the versions in time order are {', '.join(logs.names[:20])}" * (len(logs.names) > 1)
    )


def _people(table: Table, column: str | None) -> np.ndarray:
    """A number for each person. A row without an ID is a person of its own."""
    if column is None:
        return np.arange(len(table))
    cells = table.cells(column)
    codes = cells.codes if cells.is_numeric else cells.per_row(pd.factorize(cells.text())[0], -1)
    return np.where(codes < 0, len(table) + np.arange(len(table)), codes)


def _sample(people: np.ndarray, logs: Logs, most: int, seed: int) -> np.ndarray:
    """About so many rows, of whole people. The history is first, and then they are in time order."""
    draws = np.random.default_rng(whole_number("seed", seed, 0)).random(people.max() + 1)[people]
    rows = np.flatnonzero(draws < most / len(people))
    has_dates = not np.array_equal(logs.times, np.arange(len(people)))
    return rows[np.lexsort((logs.times[rows], (logs.versions >= 0 if has_dates else logs.versions)[rows]))]


def _periods(is_scored: np.ndarray, is_timed: bool) -> list[np.ndarray]:
    """The history and then stretches of time, if there are two or more to compare."""
    parts = [
        np.flatnonzero(~is_scored),
        *np.array_split(np.flatnonzero(is_scored), _PERIODS if is_timed else 1),
    ]
    parts = [own for own in parts if len(own) >= _FEWEST_ROWS]
    return parts if len(parts) > 1 else []


def _have_changed(x: torch.Tensor, y: np.ndarray | None, periods: list[np.ndarray]) -> np.ndarray:
    """(features,) within the labels y, if there are any."""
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
    outcome: Outcome | None,
) -> list[str]:
    """Of the scores while one version was out, and of the outcomes."""
    lines, ranks = [], np.zeros(len(margins))
    for own in (versions == each for each in np.unique(versions[versions >= 0])):
        ranks[own] = rankdata(margins[own]) / own.sum()
    scored = [own for own in periods if versions[own[0]] >= 0]
    if len(scored) > 1 and _have_changed(torch.from_numpy(ranks)[:, None], None, scored).any():
        lines.append("The scores have changed over time, under one and the same model.")
    lacking = [np.isnan(y[own]).mean() for own in periods]
    alike = (own for own, share in zip(periods, lacking, strict=True) if abs(share - lacking[-1]) < _ALIKE)
    known = [rows for own in alike if len(rows := own[~np.isnan(y[own])]) >= _FEWEST_ROWS]
    if (
        outcome
        and len(known) > 1
        and _have_changed(torch.from_numpy(y).nan_to_num()[:, None], None, known).any()
    ):
        means = [outcome.in_own_units(y[own]).mean() for own in known]
        what = (
            f"share with {outcome.name} = {outcome.classes[1]}"
            if outcome.classes
            else f"mean of {outcome.name}"
        )
        path = ", ".join(format(mean, ".1%" if outcome.classes else ".3g") for mean in means)
        lines.append(f"The {what} has changed over time: {path}.")
    return lines


def _surprise(chances: np.ndarray, y: np.ndarray, outcome: Outcome) -> list[str]:
    """Whether the accepted turned out otherwise than predicted. Gaming does that, but so does overfitting."""
    chances, y = chances[~np.isnan(y)], y[~np.isnan(y)]
    if not abs((y - chances).sum()) > _CLEARLY * np.sqrt((chances * (1 - chances)).sum() + 1):
        return []
    return [
        f"Of the accepted, {y.mean():.1%} had {outcome.name} = {outcome.classes[1]}, where the scores "
        f"predicted {chances.mean():.1%}."
    ]
