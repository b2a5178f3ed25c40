"""Scoring raw rows with an ONNX file, as torch, skl2onnx and torchperf write them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.storage.extras import from_extra
from torchperf.tables.io.table import label_in


class OnnxModel:
    """Run an ONNX model whose inputs are named after columns, or are one matrix of all of them in order."""

    def __init__(self, path: Path) -> None:
        onnx, runtime = (
            from_extra(name, "onnx", "Running an ONNX model") for name in ("onnx", "onnxruntime")
        )
        options = runtime.SessionOptions()
        options.log_severity_level = 4  # its errors are raised as well
        try:  # by its path, since the weights may lie in a file beside it
            self._session = runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
            graph = onnx.load(path, load_external_data=False).graph
        except Exception as error:
            raise InputError(f"{path} is damaged, or is not an ONNX model: {error}") from error
        self._inputs = self._session.get_inputs()
        outputs = [each.name for each in self._session.get_outputs()]
        self._output = next((name for name in outputs if "probab" in name.lower()), outputs[-1])
        described = self._session.get_modelmeta().custom_metadata_map
        self.is_ours = graph.name == "torchperf"
        self.text_inputs = [each.name for each in self._inputs if each.type == "tensor(string)"]
        labels = (
            each for node in graph.node for each in node.attribute if each.name.startswith("classlabels")
        )
        named = next(filter(None, ([*each.strings, *each.ints] for each in labels)), [])
        self.classes_ = json.loads(described["classes"]) if self.is_ours else named
        self.cutoff = float(described["cutoff"]) if self.is_ours else None

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        """Run the model in padded batches, since torch by default exports one for a fixed number of rows."""
        fed, size = {entry.name: self._fed(entry, rows) for entry in self._inputs}, self._inputs[0].shape[0]
        size, parts = size if isinstance(size, int) else len(rows), []
        for start in range(0, len(rows), size):
            batch = np.arange(start, start + size).clip(max=len(rows) - 1)
            (given,) = self._session.run([self._output], {name: own[batch] for name, own in fed.items()})
            if isinstance(given, list):  # of maps, which are sorted by their keys
                keys = [each.decode() if isinstance(each, bytes) else each for each in self.classes_]
                given = [[each[key] for key in keys] for each in given]
            parts.append(np.reshape(given, (size, -1)))
        return np.concatenate(parts)[: len(rows)]

    def _fed(self, entry: Any, rows: pd.DataFrame) -> np.ndarray:
        is_matrix = len(self._inputs) == 1 and len(entry.shape) == 2
        if not is_matrix or (entry.shape[1] == 1 and rows.shape[1] > 1):
            rows = rows[[label_in(rows, entry.name)]]
        if entry.name in self.text_inputs:
            values = rows.astype(object).where(rows.notna(), "").map(str).to_numpy(object)
        else:
            kind = entry.type.removeprefix("tensor(").removesuffix(")")
            values = rows.astype(float).to_numpy().astype("float32" if kind == "float" else kind)
        return values if len(entry.shape) == 2 else values[:, 0]
