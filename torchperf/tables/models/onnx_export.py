"""A model as one ONNX graph, from raw columns to predictions."""

import copy
import json
import logging
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from torchperf.evaluation.checks.screening import trying
from torchperf.storage.extras import from_extra
from torchperf.tables.features.columns import FARTHEST, Categorical, Numeric
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.cells import fold, for_column, numbers_among, with_synonyms

_OPSET = 20  # the first with RegexFullMatch, by which categories are matched whatever their case
_ROWS = "rows"
_INNER = "torchperf/"  # starts each name inside the graph, to keep it apart from the columns' names
_BLANK = r"[\s\pZ\x{feff}\x{200b}\x{200e}\x{200f}\x{2060}]"


def onnx_bytes(network: nn.Module, rules: Preprocessing, cutoff: float) -> bytes:
    """Export a model as ONNX. Each column is a (rows,) input: float64 with NaN for a gap, or a string."""
    onnx = from_extra("onnx", "onnx", "Writing ONNX")
    from_extra("onnxscript", "onnx", "Writing ONNX")
    model = onnx.compose.add_prefix(_exported(network, len(rules.features)), f"{_INNER}network/")
    graph, inner = _Graph(onnx), model.graph
    features: dict[int, str] = {}
    for column, own, indicators in rules.places:
        built = graph.numeric(column, rules.na) if isinstance(column, Numeric) else graph.categorical(column)
        features.update(zip(own + indicators, built, strict=True))
    columns = [graph.add("Cast", features[index], to=onnx.TensorProto.FLOAT) for index in sorted(features)]
    columns = [graph.add("Unsqueeze", column, np.array([1])) for column in columns]
    graph.add("Concat", *columns, axis=1, name=inner.input[0].name)
    graph.nodes += inner.node
    graph.predict(inner.output[0].name, rules, cutoff)
    whole = onnx.helper.make_graph(
        graph.nodes, "torchperf", graph.inputs, graph.outputs, [*graph.constants, *inner.initializer]
    )
    for node in whole.node:
        del node.metadata_props[:]  # stack traces, which would show the paths of this machine
    model.graph.CopyFrom(whole)
    described = {"target": rules.target, "classes": json.dumps(rules.classes), "cutoff": repr(cutoff)}
    onnx.helper.set_model_props(model, described)
    onnx.checker.check_model(model)
    return model.SerializeToString()


def _exported(network: nn.Module, features: int) -> Any:
    with trying("The network cannot be written as ONNX"), _quietly():
        program = torch.onnx.export(
            copy.deepcopy(network).cpu().eval(),
            (torch.zeros(3, features),),
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    return program.model_proto


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the ONNX exporter, which remarks on packages that it could also have used."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    try:
        log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)


class _Graph:
    """Build ONNX nodes, by name, that do what `Numeric.encode` and `Categorical.encode` do."""

    def __init__(self, onnx: Any) -> None:
        self._onnx, self._types = onnx, onnx.TensorProto
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []

    def add(
        self, operator: str, *operands: str | float | np.ndarray, name: str = "", **attributes: Any
    ) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in operands]
        name = name or f"{_INNER}{len(self.nodes)}"
        self.nodes.append(self._onnx.helper.make_node(operator, names, [name], **attributes))
        return name

    def numeric(self, column: Numeric, na: Sequence[str]) -> list[str]:
        value = self._input(column.name, self._types.DOUBLE)
        gap = self.add("IsNaN", value)
        for number in numbers_among(for_column(na, column.name)):
            gap = self.add("Or", gap, self.add("Equal", value, number))
        # A code that is a word cannot come as a number, and nothing equals NaN.
        numbers = [(numbers_among([code]) or [np.nan])[0] for code in column.codes]
        codes, absent = [self.add("Equal", value, number) for number in numbers], gap
        for code in codes:
            absent = self.add("Or", absent, code)
        value = self.add("Where", absent, column.median, value)
        for end, limit, beyond in zip(
            column.ends, column.ends and column.limits, ("Less", "Greater"), strict=False
        ):
            value = self.add("Where", self.add(beyond, value, limit), end, value)
        if column.log:
            size = self.add("Log", self.add("Add", self.add("Abs", value), 1.0))
            value = self.add("Mul", self.add("Sign", value), size)
        value = self.add("Div", self.add("Sub", value, column.mean), column.scale)
        features = [self.add("Clip", value, -FARTHEST, FARTHEST), *codes]
        return [*features, gap] if column.has_gaps else features

    def categorical(self, column: Categorical) -> list[str]:
        text = self._input(column.name, self._types.STRING)
        known = column.spellings | with_synonyms(column.categories)
        spellings = (
            [word for word, own in known.items() if own == index] for index in range(len(column.categories))
        )
        return [self.add("RegexFullMatch", text, pattern=_pattern(words)) for words in spellings]

    def predict(self, outputs: str, rules: Preprocessing, cutoff: float) -> None:
        outcome, types = rules.outcome, self._types
        if outcome.task == "multiclass":
            chances = self.add("Softmax", outputs, axis=1)
            self._output("probability", chances, types.FLOAT, outcome.outputs)
            label = self.add("ArgMax", outputs, axis=1, keepdims=0)
        else:
            value = self.add("Cast", self.add("Squeeze", outputs, np.array([1])), to=types.DOUBLE)
            if outcome.task == "regression":
                value = self.add("Add", self.add("Mul", value, outcome.scale), outcome.mean)
                return self._output("prediction", value, types.DOUBLE)
            chance = self.add("Sigmoid", value)
            self._output("probability", self.add("Cast", chance, to=types.FLOAT), types.FLOAT)
            label = self.add("Cast", self.add("Greater", chance, cutoff), to=types.INT64)
        self._output("prediction", self.add("Gather", np.array(outcome.classes, object), label), types.STRING)

    def _constant(self, value: float | np.ndarray) -> str:
        name = f"{_INNER}constant/{len(self.constants)}"
        array = value if isinstance(value, np.ndarray) else np.array(value, np.float64)
        self.constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def _input(self, name: str, kind: int) -> str:
        self.inputs.append(self._onnx.helper.make_tensor_value_info(name, kind, [_ROWS]))
        return name

    def _output(self, name: str, value: str, kind: int, *shape: int) -> None:
        while any(each.name == name for each in self.inputs):
            name += "_"
        self.add("Identity", value, name=name)
        self.outputs.append(self._onnx.helper.make_tensor_value_info(name, kind, [_ROWS, *shape]))


def _pattern(words: Sequence[str]) -> str:
    """Build an RE2 pattern for any of the words, in any case and spacing, with accents composed or not."""
    forms = []
    spaced = (each for word in words for each in (fold(word), " ".join(word.split())))
    for word in (unicodedata.normalize(form, word) for word in spaced for form in ("NFC", "NFD")):
        whole = re.fullmatch(r"(-?\d+)(\.0)?", word)
        letters = (f"{_BLANK}+" if c == " " else c if c.isalnum() else rf"\x{{{ord(c):x}}}" for c in word)
        forms.append(f"{whole[1]}([.,]0*)?" if whole else "".join(letters))
    return f"(?i){_BLANK}*({'|'.join(dict.fromkeys(forms))}){_BLANK}*"
