"""The target column: two classes, several, or a number, however they are spelled."""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.storage.text import quoted
from torchperf.tables.features.policy import Task, task_of
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.wishes import last_class
from torchperf.tables.io.cells import MISSING, NO, TEXT, YES, Cells, canonical, fold, with_synonyms
from torchperf.tables.io.table import Table

_MOST_CLASSES = 50
_MOST_NUMBERED_CLASSES = 10  # more different whole numbers than this are amounts
_FEWEST_ROWS, _RARE = 3, 0.002  # a third class with fewer rows, or so small a share, may be a slip
_WRAPPED = r"""^(?:b(?='))?[\s'"`]*(.*?[^\s.,;:!'"`])[\s.,;:!'"`]*$"""
_BLANK_CLASSES = ("-", "–", "none")  # which usually mean a missing value


@dataclass(frozen=True)
class TargetColumn:
    """How the column `name` becomes labels: the index of a class, or a standardised number."""

    name: str
    classes: list[str]  # none for a number
    states: dict[str, int | None] = field(default_factory=dict)  # further values, and None if pending
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def fit(
        cls, table: Table, name: str, roles: Roles, stated: str | None
    ) -> tuple["TargetColumn", list[str]]:
        """Fit the target's encoding, with notes. `stated` is numeric or categorical, if the user has said."""
        table.check_single(name)
        cells = table.cells(name)
        pending = _matched("--pending", roles.pending, [*_tidied(cells, (), MISSING).dropna()], strict=False)
        waiting: dict[str, int | None] = dict.fromkeys(pending)
        if (stated == "numeric" and len(cells.distinct) > 2) or _holds_amounts(table, name, roles, stated):
            y = table.numbers(name, [*roles.na, *pending])
            outcome = cls(name, [], waiting, float(np.nanmean(y)), float(np.nanstd(y)) or 1.0)
            return outcome, ["a number to predict; if it holds classes, name it in --categorical"]
        text = _tidied(cells, roles.na, _blank_classes(cells, roles, stated))
        counts = cells.counts(text.mask(text.isin(pending)))
        values = [str(value) for value in counts.index]
        if len(values) > 2 and set(values) <= (YES | NO) - {"-1"}:  # the commonest spelling stands for each
            values = [spellings[0] for words in (NO, YES) if (spellings := [v for v in values if v in words])]
        if not 2 <= len(values) <= _MOST_CLASSES:
            found = f"{len(values):,}: {quoted(values)}" if values else "0"
            raise InputError(
                f"The target {name!r} must be a number or have from 2 to {_MOST_CLASSES} classes, but has "
                f"{found}."
            )
        notes = [f"no outcome yet for {quoted(pending)}"] if pending else []
        if roles.positive:
            ones = _matched("--positive", roles.positive, values, strict=True)
            if not (zeros := [value for value in values if value not in ones]):
                raise InputError(f"--positive names every class of {name!r}, so no row would have label 0.")
            classes = [" or ".join(zeros), " or ".join(ones)]
            waiting |= {value: int(value in ones) for value in values if len(values) > 2}
        elif len(values) == 2:
            classes = sorted(values, key=lambda value: (value in YES) - (value in NO))
        else:
            if stated is None:
                _refuse_slips(cells, text, counts)
            classes = sorted(values, key=_natural)
            classes.sort(key=last_class(classes, roles.wants).__eq__)
            advice = "for two, list those of label 1 in --positive and any with no outcome yet in --pending"
            return cls(name, classes, waiting), [
                f"{len(classes)} classes, {quoted(classes)}; {advice}",
                *notes,
            ]
        return cls(name, classes, waiting), [f"label 1 is {classes[1]!r}, label 0 is {classes[0]!r}", *notes]

    @property
    def task(self) -> Task:
        return task_of(self.classes)

    @property
    def outputs(self) -> int:
        """The number of outputs of a network that predicts this target."""
        return len(self.classes) if self.task == "multiclass" else 1

    @property
    def measure(self) -> str:
        """What the mean of the labels is, in words."""
        return (
            f"the share with {self.name} = {self.classes[-1]}" if self.classes else f"the mean of {self.name}"
        )

    def read(self, table: Table, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
        """Read the (rows,) labels, NaN where there is none, and give notes for the user."""
        table.check_single(self.name)
        table = table.as_first_read({self.name: [*self.classes, *self.states, *map(fold, na)]})
        if not self.classes:
            return (table.numbers(self.name, [*na, *self.states]) - self.mean) / self.scale, []
        cells, known = table.cells(self.name), with_synonyms(self.classes) | self.states
        exact = canonical(cells.text(na, kept=known))
        tidy = dict(zip(_tidy(pd.Series([*known], dtype=TEXT)), known.values(), strict=True))
        text = exact.where(exact.isin([*known]), _tidy(exact))
        advice = "Correct it, or name it in --na if it means no outcome"
        known_as = " nor ".join(map(repr, self.classes)) if self.task == "binary" else quoted(self.classes)
        cells.refuse_any(
            text.notna() & ~text.isin([*known, *tidy]),
            f"is {'neither' if self.task == 'binary' else 'none of'} {known_as}. {advice}",
        )
        mended = (text != exact).fillna(False)
        notes = [f"{a!r} is read as {b!r}" for a, b in zip(exact[mended][:3], text[mended][:3], strict=True)]
        return cells.per_row(text.map(tidy | known).astype(float).to_numpy(), np.nan), notes

    def in_own_units(self, y: np.ndarray) -> np.ndarray:
        return y.astype(float) * self.scale + self.mean


def _tidy(text: pd.Series) -> pd.Series:
    """Strip the punctuation and quotes around each label."""
    tidied = [re.sub(_WRAPPED, r"\1", value) if isinstance(value, str) else None for value in text]
    return canonical(pd.Series(tidied, dtype=TEXT))


def _tidied(cells: Cells, na: Collection[str], kept: Collection[str]) -> pd.Series:
    return _tidy(cells.text(na, kept))


def _holds_amounts(table: Table, name: str, roles: Roles, stated: str | None) -> bool:
    na = [*roles.na, *roles.pending]
    if (
        stated
        or table.cells(name).is_declared
        or roles.positive
        or len(table.cells(name).distinct) < 3
        or table.numerals(name).share(na) < 0.9
    ):
        return False
    values = np.unique((values := table.numbers(name, na))[~np.isnan(values)])
    return len(values) > _MOST_NUMBERED_CLASSES or (len(values) > 2 and bool((values % 1).any()))


def _blank_classes(cells: Cells, roles: Roles, stated: str | None) -> list[str]:
    """List the dashes and "none" that are classes here: needed as the second, named, or among many."""
    others = _tidied(cells, [*roles.na, *roles.pending], ()).dropna()
    named = [*map(fold, _parts(roles.positive or ()))]
    if stated or others.nunique() == 1:
        return list(_BLANK_CLASSES)
    is_graded = others.nunique() > 2 and not others.isin([*YES, *NO]).all() and not others.str.isdigit().all()
    blanks = [*cells.signs, *(each for each in _BLANK_CLASSES if each in named)]
    return [*blanks, "none"] if is_graded else blanks


def _parts(flags: str | Sequence[str]) -> list[str]:
    return [part for flag in ([flags] if isinstance(flags, str) else flags) for part in str(flag).split(",")]


def _matched(flag: str, given: str | Sequence[str], values: list[str], strict: bool) -> list[str]:
    """Find the classes that a flag names. It may hold a list; a class's name with a comma is not split.

    Unless `strict`, one that no row has yet is let through, if it is not merely a misspelling.
    """
    known, found = with_synonyms(values), []
    for whole in [given] if isinstance(given, str) else map(str, given):
        for part in [whole] if fold(whole) in known else whole.split(","):
            (text,) = _tidy(pd.Series([fold(part)], dtype=TEXT))
            if text not in known and (strict or difflib.get_close_matches(text, values, cutoff=0.8)):
                raise InputError(f"{flag} names {part.strip()!r}, but the classes are {quoted(values)}.")
            found.append(values[known[text]] if text in known else text)
    return list(dict.fromkeys(found))


def _refuse_slips(cells: Cells, text: pd.Series, counts: pd.Series) -> None:
    """Refuse a few stray cells beside two classes, which would otherwise make a task of many classes."""
    strays = counts.iloc[2:]
    if strays.max() < max(_FEWEST_ROWS, _RARE * counts.sum()) and counts.iloc[1] > strays.max():
        cells.refuse_any(
            text.isin(strays.index),
            f"is a class of its own in a target that is otherwise {quoted([*counts.index[:2]])}. Correct "
            "it, name it in --pending if it means no outcome, or name the target in --categorical to keep it",
        )


def _natural(value: str) -> tuple[float, str]:
    return (float(value) if re.fullmatch(r"-?\d+(\.\d+)?", value) else np.inf), value
