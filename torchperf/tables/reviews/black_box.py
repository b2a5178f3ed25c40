"""Any model, as a function from a data frame of raw rows to one score each. Nothing is ever unpickled."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from torchperf.errors import InputError
from torchperf.storage.extras import from_extra
from torchperf.storage.references import REFERENCE, found_here
from torchperf.tables.io.cells import fold, spelled
from torchperf.tables.io.table import find_column
from torchperf.tables.models.model import TableModel, load_model
from torchperf.tables.models.own_network import Builder

Scorer = Callable[[pd.DataFrame], np.ndarray]

_KINDS = (
    "A model is a stored torchperf model, an .onnx file, or module:function, where the function takes a data "
    "frame and gives probabilities. In Python it may also be such a function, or anything with predict_proba."
)
_ONNX_TYPES = {"float": np.float32, "double": np.float64, "int64": np.int64, "int32": np.int32, "bool": bool}


def as_scorer(
    model: Any, name: str = "The model", network: Builder | None = None, positive: Sequence[str] = ()
) -> Scorer:
    """Whatever the model raises, or gives in place of one finite score for each row, is one `InputError`.

    `network` is the code of a stored model that has a network of its author's own. The score is the
    probability of the `positive` classes if an estimator knows them, and otherwise of its last.
    """
    opened = _opened(model, network) if isinstance(model, str | os.PathLike) else model
    predict = _prediction_of(opened, positive)

    def score(rows: pd.DataFrame) -> np.ndarray:
        try:
            given = predict(rows.copy())
            values = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, dtype=float)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{name} failed on the table's rows. {' '.join(cause.split())[:400]}") from error
        if values.shape not in ((len(rows),), (len(rows), 1), (len(rows), 2)):
            raise InputError(
                f"{name} must give one probability for each row, or one for each of two classes. For "
                f"{len(rows):,} rows it gave the shape {values.shape}."
            )
        if not (is_finite := np.isfinite(values := values.reshape(len(rows), -1)[:, -1])).all():
            example = ", ".join(f"{k} = {v}" for k, v in rows.iloc[int(is_finite.argmin()), :8].items())
            raise InputError(f"{name} gave NaN or infinity for some rows, such as the one with {example}.")
        return values

    return score


def _opened(name: str | os.PathLike[str], network: Builder | None) -> Any:
    if not (path := Path(name)).exists():
        if not REFERENCE.fullmatch(str(name)):
            raise InputError(f"There is no model at {path}. {_KINDS}")
        return found_here(str(name))
    if path.suffix.lower() == ".onnx":
        return _from_onnx(path)
    if path.is_dir() or path.suffix.lower() == ".safetensors":
        return load_model(path, model=network)
    raise InputError(f"{path} is not opened, since a file such as a pickle can run any code. {_KINDS}")


def _prediction_of(model: Any, positive: Sequence[str]) -> Callable[[pd.DataFrame], Any]:
    if isinstance(model, TableModel):
        return model.score
    if hasattr(model, "predict_proba"):
        return partial(_probabilities, model, positive)
    if hasattr(model, "pandas_categorical"):  # LightGBM's Booster, which opens a model without a pickle
        return lambda rows: model.predict(_as_trained(model, model.feature_name(), rows))
    if not callable(model):
        raise InputError(f"A {type(model).__name__} cannot score rows. {_KINDS}")
    return model


def _probabilities(estimator: Any, positive: Sequence[str], rows: pd.DataFrame) -> Any:
    names = getattr(estimator, "feature_names_in_", getattr(estimator, "feature_names_", None))
    given = estimator.predict_proba(_as_trained(getattr(estimator, "booster_", None), names, rows))
    is_positive = [fold(spelled(each)) in map(fold, positive) for each in getattr(estimator, "classes_", ())]
    return np.asarray(given)[:, is_positive].sum(1).clip(0, 1) if any(is_positive) else given


def _as_trained(booster: Any, names: Sequence[str] | None, rows: pd.DataFrame) -> pd.DataFrame:
    """Only the columns that a model remembers, in its order. LightGBM takes text only as categories."""
    with suppress(InputError):
        rows = rows if names is None else _columns(rows, names)
    if not getattr(booster, "pandas_categorical", None):
        return rows
    return rows.astype({name: "category" for name, own in rows.items() if not is_numeric_dtype(own)})


def _columns(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    labels = {str(label): label for label in rows.columns}
    return rows[[labels[find_column(labels, str(name))] for name in names]]


def _from_onnx(path: Path) -> Callable[[pd.DataFrame], Any]:
    """Its inputs are named after columns, or it has one matrix of all of them in order."""
    runtime = from_extra("onnxruntime", "onnx", "Running an ONNX model")
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised as well
    try:
        session = runtime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not an ONNX model: {error}") from error
    inputs, outputs = session.get_inputs(), [each.name for each in session.get_outputs()]
    wanted = next((name for name in outputs if "probab" in name.lower()), outputs[-1])

    def fed(entry: Any, rows: pd.DataFrame) -> np.ndarray:
        is_matrix = len(inputs) == 1 and len(entry.shape) == 2 and entry.name not in rows.columns
        cells = rows if is_matrix else _columns(rows, [entry.name])
        if kind := _ONNX_TYPES.get(entry.type.removeprefix("tensor(").removesuffix(")")):
            values = cells.astype(float).to_numpy().astype(kind)
        else:
            values = cells.astype(object).where(cells.notna(), "").map(str).to_numpy(object)
        return values if len(entry.shape) == 2 else values[:, 0]

    def predict(rows: pd.DataFrame) -> Any:
        (given,) = session.run([wanted], {entry.name: fed(entry, rows) for entry in inputs})
        return [[*each.values()] for each in given] if isinstance(given, list) else given

    return predict
