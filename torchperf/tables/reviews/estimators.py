"""What scikit-learn, LightGBM and XGBoost remember of their training rows: the columns and the categories."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.io.cells import category_key
from torchperf.tables.io.table import label_in


class Categories(NamedTuple):
    known: Sequence[Any]
    needs_dtype: bool  # whether the model takes them only as pandas' `category`


def own_columns(model: Any, rows: pd.DataFrame) -> pd.DataFrame:
    """Give only the columns that a model remembers, under its names and in its order. Else give them all."""
    names = getattr(model, "feature_names_in_", getattr(model, "feature_names_", None))
    names = model.feature_name() if hasattr(model, "pandas_categorical") else names
    if names is not None:
        with suppress(InputError):
            return rows[[label_in(rows, name) for name in names]].set_axis(names, axis=1)
    return rows


def categories_of(model: Any, rows: pd.DataFrame) -> dict[Hashable, Categories]:
    """Find the categories of each column that the model, or a step inside it, takes for categorical."""
    found: dict[Hashable, Categories] = {}
    for part in _parts(model, set()):
        with suppress(InputError):  # a later step has columns of its own
            if hasattr(part, "categories_") and hasattr(part, "feature_names_in_"):
                pairs = zip(part.feature_names_in_, part.categories_, strict=True)
                found |= {label_in(rows, name): Categories([*known], False) for name, known in pairs}
            elif hasattr(model, "steps"):
                continue  # a pipeline gives its trees the types that they need
            elif getattr(part, "pandas_categorical", None):
                found |= _of_lightgbm(part, rows)
            elif getattr(part, "feature_types", None) and getattr(part, "feature_names", None):
                pairs = zip(part.feature_names, part.feature_types, strict=True)
                for label in (label_in(rows, name) for name, kind in pairs if kind == "c"):
                    found[label] = Categories([*rows[label].astype("category").cat.categories], True)
    return found


def as_trained(rows: pd.DataFrame, categories: Mapping[Hashable, Categories]) -> pd.DataFrame:
    """Give a copy in which each category has the model's own spelling and type, such as "01" for 1."""
    rows = rows.copy()
    for label, (known, needs_dtype) in categories.items():
        values, by_key = rows[label], {category_key(each): each for each in known}
        if strange := {*values.dropna().unique()} - {*known}:
            spellings = {each: by_key.get(category_key(each), each) for each in strange}
            values = values.astype(object).map(lambda each, own=spellings: own.get(each, each))
        rows[label] = pd.Categorical(values.where(values.isin(known)), known) if needs_dtype else values
    return rows


def _parts(model: Any, seen: set[int]) -> Iterator[Any]:
    if id(model) not in seen:
        seen.add(id(model))
        yield model
        inside = vars(model).values() if hasattr(model, "get_params") else ()
        for part in model if isinstance(model, list | tuple) else inside:
            yield from _parts(part, seen)


def _of_lightgbm(booster: Any, rows: pd.DataFrame) -> dict[Hashable, Categories]:
    """Match LightGBM's lists of categories to columns, which it does not name for ordered or unused ones."""
    lists, described = booster.pandas_categorical, booster.dump_model(num_iteration=1)["feature_infos"]
    labels = {name: label_in(rows, name) for name in booster.feature_name()}
    keys = [{*map(category_key, known)} for known in lists]

    def likelihood(name: str) -> tuple[bool, float]:
        own = {*map(category_key, rows[labels[name]].dropna().unique()[:1000])}
        return bool(described.get(name, {}).get("values")), max(len(own & k) / len(own | k) for k in keys)

    likeliest = sorted(labels, key=likelihood)[-len(lists) :]
    chosen = [label for name, label in labels.items() if name in likeliest]
    return {label: Categories(known, True) for label, known in zip(chosen, lists, strict=True)}
