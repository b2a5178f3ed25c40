"""The target column: two classes, however they are spelled."""

from collections.abc import Collection

import numpy as np

from torchperf.errors import InputError
from torchperf.tables.cells import NO, YES, Cells, canonical, fold, with_synonyms


def find_classes(cells: Cells, positive: str | None, na: Collection[str]) -> list[str]:
    """Label 0, then label 1: the one named, else the one that means yes, else the rarer one."""
    text = canonical(cells.text(na))
    values = [str(value) for value in cells.counts(text).index]
    if len(values) > 2 and set(values) <= (YES | NO) - {"-1"}:  # the commonest spelling stands for each
        values = [spellings[0] for words in (NO, YES) if (spellings := [v for v in values if v in words])]
    if len(values) != 2:
        listed = ", ".join(repr(value[:40]) for value in values[:6]) + ", ..." * (len(values) > 6)
        problem = f"must have exactly two classes, but has {len(values)}" + f": {listed}" * bool(values)
        if 2 < len(values) <= 6:
            advice = "Correct it, or name it in --na if it means missing"
            cells.refuse_any(text.isin(values[2:]), f"is one class too many. The target {problem}. {advice}")
        raise InputError(f"The target {cells.name!r} {problem}.")
    if positive is None:
        return sorted(values, key=lambda value: (value in YES) - (value in NO))
    if (index := with_synonyms(values).get(fold(positive))) is None:
        raise InputError(f"--positive is {positive!r}, but the classes are {values[0]!r} and {values[1]!r}.")
    return [values[1 - index], values[index]]


def read_labels(cells: Cells, classes: list[str], na: Collection[str]) -> np.ndarray:
    """(rows,) 0 and 1, and NaN where the label is missing."""
    text = canonical(cells.text(na))
    labels = text.map(with_synonyms(classes)).astype(float)
    problem = (
        f"is neither {classes[0]!r} nor {classes[1]!r}. Correct it, or name it in --na if it means missing"
    )
    cells.refuse_any(text.notna() & labels.isna(), problem)
    return cells.per_row(labels.to_numpy(), np.nan)
