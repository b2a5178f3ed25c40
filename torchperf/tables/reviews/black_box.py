"""Any model, as a function from a data frame of raw rows to one score each. Nothing is ever unpickled."""

import os
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from torchperf.errors import InputError
from torchperf.storage.references import REFERENCE, found_here
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.wishes import direction
from torchperf.tables.io.cells import fold, spelled, with_synonyms
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel, load_model
from torchperf.tables.models.own_network import Builder
from torchperf.tables.reviews import estimators
from torchperf.tables.reviews.onnx_models import OnnxModel

FrameScorer = Callable[[pd.DataFrame], np.ndarray]

_KINDS = (
    "A model is a stored torchperf model, an .onnx file, or module:function, where the function takes a data "
    "frame and gives scores. In Python it may also be such a function, or anything with predict_proba."
)


@dataclass
class BlackBox:
    """Score rows with any model, turning a failure or anything but finite scores into one `InputError`."""

    model: Any
    name: str = "The model"
    network: Builder | None = None  # the code of a stored model that has a network of its author's own
    scored: list[str] = field(default_factory=list)  # the classes whose probability is the score
    categories: dict[Hashable, estimators.Categories] = field(default_factory=dict)  # by column

    def __post_init__(self) -> None:
        if isinstance(self.model, str | os.PathLike):
            self.model = _opened(self.model, self.network)
        model, methods = self.model, ("predict_proba", "pandas_categorical", "__call__")
        if not (isinstance(model, TableModel) or any(hasattr(model, name) for name in methods)):
            raise InputError(f"A {type(model).__name__} cannot score rows. {_KINDS}")
        named = model.classes if isinstance(model, TableModel) else getattr(model, "classes_", ())
        self.classes = [fold(spelled(each)) for each in named]
        self.is_ours = isinstance(model, TableModel) or (isinstance(model, OnnxModel) and model.is_ours)

    def choose_class(self, positive: Sequence[str], wants: str) -> None:
        """Score the `positive` classes, else the one whose name suits what people want, else the last."""
        known = with_synonyms(self.classes)
        parts = (part for each in positive for part in ([each] if fold(each) in known else each.split(",")))
        self.scored = [self.classes[known[fold(part)]] for part in parts if fold(part) in known]
        if not self.scored and len(self.classes) == 2:
            fits = [direction("", order, None) == wants for order in (self.classes[::-1], self.classes)]
            self.scored = [self.classes[fits != [True, False]]]

    @property
    def cutoff(self) -> float:
        """The probability at which the model decides: that stored with one of ours, and otherwise 0.5."""
        if not (self.is_ours and len(self.classes) == 2):
            return 0.5
        return float(1 - self.model.cutoff if self.scored == self.classes[:1] else self.model.cutoff)

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        try:
            given = self._predicted(estimators.as_trained(rows, self.categories))
            values = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, dtype=float)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(
                f"{self.name} failed on the table's rows. {' '.join(cause.split())[:400]}"
            ) from error
        if values.ndim == 2 and values.shape[1] > 1 and (abs(values.sum(1) - 1) > 1e-2).any():
            values = softmax(values, 1)  # they were logits
        if self.scored and values.shape == (len(rows), len(self.classes)):
            values = values[:, np.isin(self.classes, self.scored)].sum(1).clip(0, 1)
        elif values.shape == (len(rows), 2):
            values = values[:, 1]
        elif len(self.classes) == 2 and self.scored == self.classes[:1]:
            values = 1 - values
        if values.shape not in ((len(rows),), (len(rows), 1)):
            raise InputError(
                f"{self.name} must give one score for each row, or one for each of two classes. For "
                f"{len(rows):,} rows it gave the shape {values.shape}. Of more named classes, list some in "
                "--positive."
            )
        if not (is_finite := np.isfinite(values := values.ravel())).all():
            example = ", ".join(f"{k} = {v}" for k, v in rows.iloc[int(is_finite.argmin()), :8].items())
            raise InputError(
                f"{self.name} gave NaN or infinity for some rows, such as the one with {example}."
            )
        return values

    def _predicted(self, rows: pd.DataFrame) -> Any:
        if isinstance(model := self.model, TableModel):
            return model.score(rows)
        if hasattr(model, "predict_proba"):
            return model.predict_proba(estimators.own_columns(model, rows))
        # LightGBM's Booster, which opens a model without a pickle
        return model(rows) if callable(model) else model.predict(estimators.own_columns(model, rows))


def inputs_for(
    boxes: Sequence[BlackBox], table: Table, without: Collection[str], roles: Roles, tried: int = 2000
) -> pd.DataFrame:
    """Give the rows as these models were trained on them, and tell each which columns hold its categories.

    That is as pandas reads them, unless the models are ours, or fail on some `tried` rows of that: their
    author must then have turned the like of $1,200 into numbers, as we do.
    """
    names = [name for name in table.names if name not in {*map(table.find, [*without, *roles.ignore])}]
    as_text = {*map(table.find, roles.categorical)}
    for model in (box.model for box in boxes if box.is_ours):
        own = model.text_inputs if isinstance(model, OnnxModel) else model.preprocessing.categorical_names
        as_text |= {*map(table.find, filter(table.has, own))}

    def accepted(frame: pd.DataFrame) -> pd.DataFrame:
        for box in boxes:
            box.categories = estimators.categories_of(box.model, frame)
            box(frame.iloc[:: 1 + len(frame) // tried])
        return frame

    if not all(box.is_ours for box in boxes):
        with suppress(InputError):
            return accepted(table.as_pandas_reads_it(names, roles.na))
        table.notes.append("a model failed on the rows as pandas reads them, and was given our reading")
    return accepted(table.as_we_read_it(names, roles.na, as_text))


def _opened(name: str | os.PathLike[str], network: Builder | None) -> Any:
    if not (path := Path(name)).exists():
        if not REFERENCE.fullmatch(str(name)):
            raise InputError(f"There is no model at {path}. {_KINDS}")
        return found_here(str(name))
    if path.suffix.lower() == ".onnx":
        return OnnxModel(path)
    if path.is_dir() or path.suffix.lower() == ".safetensors":
        return load_model(path, model=network)
    raise InputError(f"{path} is not opened, since a file such as a pickle can run any code. {_KINDS}")
