"""Runs the .safetensors model that has the name of this file. It needs PyTorch and nothing else.

    from model import load

    model = load()
    probabilities = model.score([{"income": 52000, "home": "rent"}])   # of model.classes[1]
    predicted = probabilities > model.cutoff

With more than two classes, `score` gives a column for each. With none, it gives the predicted number.
A row maps column names to plain numbers or text, and None is missing. `model(x)` takes `model.encode(rows)`.
If it was trained with a network of your own, build that and pass it: `load(network=Net(features=4))`.
"""

import json
import math
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "softplus": nn.Softplus, "gelu": nn.GELU, "silu": nn.SiLU}
DTYPES = {"F32": torch.float32, "I64": torch.int64, "I32": torch.int32, "U8": torch.uint8, "BOOL": torch.bool}
MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "?", "-", "--", ".", "–", "—"}
YES = {"1", "yes", "y", "true", "t", "ja", "oui", "wahr"}
NO = {"0", "-1", "no", "n", "false", "f", "nein", "non", "falsch"}


class Model(nn.Module):
    def __init__(
        self, description: dict[str, Any], weights: dict[str, Tensor], own: nn.Module | None
    ) -> None:
        super().__init__()
        rules = description["preprocessing"]
        self.columns, self.classes = rules["columns"], rules["classes"]
        self.cutoff = description.get("cutoff", 0.5)
        self._missing = MISSING | {_value(spelling) for spelling in rules.get("na", ())}
        self._named = [spelling.rpartition("=") for spelling in rules.get("na", ())]
        self._mean, self._scale = rules.get("mean", 0.0), rules.get("scale", 1.0)
        if "network" in description:
            if own is None:
                raise ValueError(f"Pass an instance of {description['network']!r} as `network`.")
            self.network = own
            own.load_state_dict({name.removeprefix("own."): value for name, value in weights.items()})
            return
        layers: list[nn.Module] = []
        for index in range(len(weights) // 2):
            outputs, inputs = weights[f"{2 * index}.weight"].shape
            is_steps = index == 0 and description.get("numbers") == "steps"
            activation = ACTIVATIONS["tanh" if is_steps else description["activation"]]
            layers += [nn.Linear(inputs, outputs, device="meta"), activation()]
        self.network = nn.Sequential(*layers[:-1])
        self.network.load_state_dict(weights, assign=True)

    def forward(self, x: Tensor) -> Tensor:
        """Map (rows, features) to probabilities, or to predicted numbers."""
        output = self.network(x)
        if not isinstance(output, Tensor):
            output = output["logits"] if isinstance(output, Mapping) else getattr(output, "logits", output[0])
        output = (output.mean(1) if output.ndim == 3 else output).reshape(len(x), -1 if len(x) else 1)
        if not self.classes:
            return output[:, 0].double() * self._scale + self._mean
        if len(self.classes) > 2:
            return output.softmax(1)
        return output.softmax(1)[:, 1] if output.shape[1] == 2 else output.sigmoid()[:, 0]

    def encode(self, rows: Iterable[Mapping[str, Any]]) -> Tensor:
        named = [{_fold(key): cell for key, cell in row.items()} | dict(row) for row in rows]
        values = []
        for row in named:
            own, indicators = zip(*(self._features(column, row) for column in self.columns), strict=True)
            values.append([value for part in (*own, *indicators) for value in part])
        width = sum(
            len(column.get("categories", [0])) + len(column.get("codes", [])) + column.get("has_gaps", 0)
            for column in self.columns
        )
        return next(self.parameters()).new_tensor(values).reshape(len(values), width)

    @torch.no_grad()
    def score(self, rows: Iterable[Mapping[str, Any]]) -> Tensor:
        return self(self.encode(rows))

    def _features(self, column: dict[str, Any], row: Mapping[str, Any]) -> tuple[list[float], list[float]]:
        """Encode one cell as its column's own features, and the indicators of its codes and gaps."""
        cell = row[column["name"]] if column["name"] in row else row[_fold(column["name"])]
        if column["kind"] == "categorical":
            same = {text := _fold(cell), text.removesuffix(".0")} - {"none" if cell is None else ""}
            if len(column["categories"]) == 2 and all(
                words & set(column["categories"]) for words in (YES, NO)
            ):
                same |= YES if same & YES else NO if same & (NO - {"-1"}) else set()
            same |= {column["categories"][i] for own, i in column.get("spellings", {}).items() if own in same}
            return [float(category in same) for category in column["categories"]], []
        value, codes = _value(cell), [_value(code) for code in column.get("codes", [])]
        own = {_value(value) for name, _, value in self._named if _loosely(name) == _loosely(column["name"])}
        gap = value in self._missing | own and value not in codes
        indicators = [float(value == code) for code in codes] + [float(gap)] * column.get("has_gaps", 0)
        amount = column["median"] if gap or value in codes else float(value)
        low, high = column.get("ends") or (-math.inf, math.inf)
        amount = low if amount < 2 * low - high else high if amount > 2 * high - low else amount
        amount = math.copysign(math.log1p(abs(amount)), amount) if column["log"] else amount
        return [(amount - column["mean"]) / column["scale"]], indicators


def load(path: str | Path | None = None, network: nn.Module | None = None) -> Model:
    """Load the model from a safetensors file: the length of a JSON header, that header, and the numbers."""
    content = Path(path or Path(__file__).with_suffix(".safetensors")).read_bytes()
    start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:start])
    description, numbers = json.loads(header.pop("__metadata__")["torchperf"]), bytearray(content[start:])
    if description["format"] > 5:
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


def _loosely(name: str) -> str:
    return "".join(_fold(name).replace("_", " ").split())


def _value(cell: Any) -> float | str:
    """Parse a cell as a number if it is one, so that -9 and -9.0 are the same."""
    try:
        return text if (text := _fold(cell)) in MISSING else float(cell)
    except ValueError:
        return _fold(cell)
