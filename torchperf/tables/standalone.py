"""Runs the .safetensors model that has the name of this file. It needs PyTorch and nothing else.

    from model import load

    model = load()
    probabilities = model.score([{"income": 52000, "home": "rent"}])   # of model.classes[1]
    predicted = probabilities > model.cutoff

A row maps column names to plain numbers or text, and None is missing. `model(x)` takes `model.encode(rows)`.
If it was trained with a network of your own, build that and pass it: `load(network=Net(features=4))`.
"""

import json
import math
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "softplus": nn.Softplus, "gelu": nn.GELU, "silu": nn.SiLU}
DTYPES = {"F32": torch.float32, "I64": torch.int64, "I32": torch.int32, "U8": torch.uint8, "BOOL": torch.bool}
MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "?", "-", "--", ".", "–", "—"}


class Model(nn.Module):
    def __init__(
        self, description: dict[str, Any], weights: dict[str, Tensor], own: nn.Module | None
    ) -> None:
        super().__init__()
        rules = description["preprocessing"]
        self.columns, self.classes = rules["columns"], rules["classes"]
        self.cutoff = description.get("cutoff", 0.5)
        self._missing = MISSING | {_fold(spelling) for spelling in rules.get("na", ())}
        if "network" in description:
            if own is None:
                raise ValueError(f"Pass an instance of {description['network']!r} as `network`.")
            self.network = own
            own.load_state_dict({name.removeprefix("own."): value for name, value in weights.items()})
            return
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise([weights["0.weight"].shape[1], *description["hidden"], 1]):
            layers += [nn.Linear(inputs, outputs, device="meta"), ACTIVATIONS[description["activation"]]()]
        self.network = nn.Sequential(*layers[:-1])
        self.network.load_state_dict(weights, assign=True)

    def forward(self, x: Tensor) -> Tensor:
        """(rows, features) -> (rows,) probabilities."""
        output = self.network(x)
        if not isinstance(output, Tensor):
            output = output["logits"] if isinstance(output, Mapping) else getattr(output, "logits", output[0])
        output = (output.mean(1) if output.ndim == 3 else output).reshape(len(x), -1 if len(x) else 1)
        return output.softmax(1)[:, 1] if output.shape[1] == 2 else output.sigmoid()[:, 0]

    def encode(self, rows: Iterable[Mapping[str, Any]]) -> Tensor:
        named = [{_fold(key): cell for key, cell in row.items()} | dict(row) for row in rows]
        values = [
            [value for column in self.columns for value in self._features(column, row)] for row in named
        ]
        like = next(self.parameters())
        width = sum(len(column.get("categories", [0])) for column in self.columns)
        return like.new_tensor(values).reshape(len(values), width)

    @torch.no_grad()
    def score(self, rows: Iterable[Mapping[str, Any]]) -> Tensor:
        return self(self.encode(rows))

    def _features(self, column: dict[str, Any], row: Mapping[str, Any]) -> list[float]:
        text = _fold(row[column["name"]] if column["name"] in row else row[_fold(column["name"])])
        if column["kind"] == "categorical":
            return [float(category in (text, text.removesuffix(".0"))) for category in column["categories"]]
        value = column["median"] if text in self._missing else float(text)
        value = math.copysign(math.log1p(abs(value)), value) if column["log"] else value
        return [(value - column["mean"]) / column["scale"]]


def load(path: str | Path | None = None, network: nn.Module | None = None) -> Model:
    """A safetensors file is the length of a JSON header, that header, and then the numbers."""
    content = Path(path or Path(__file__).with_suffix(".safetensors")).read_bytes()
    start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:start])
    description, numbers = json.loads(header.pop("__metadata__")["torchperf"]), bytearray(content[start:])
    if description["format"] > 3:
        raise ValueError(f"This model has format {description['format']}. Use the code exported with it.")
    weights = {
        name: torch.frombuffer(numbers[slice(*entry["data_offsets"])], dtype=DTYPES[entry["dtype"]]).view(
            entry["shape"]
        )
        for name, entry in header.items()
    }
    return Model(description, weights, network).eval()


def _fold(value: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(value)).lower().split())
