"""A trained network with its preprocessing, in one safetensors file. Nothing is pickled."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import nn

from torchperf.core.devices import resolve_device
from torchperf.errors import InputError, probability
from torchperf.storage.files import MODEL_FILE, write_whole, writing
from torchperf.tables.features.identifiers import Lottery
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.models.networks import Architecture, Numbers
from torchperf.tables.models.onnx_export import onnx_bytes
from torchperf.tables.models.own_network import Builder, OwnNetwork, asked_for

MODEL_FORMAT = 5
_DAMAGED = (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError, RuntimeError, OSError)


@dataclass(frozen=True)
class TableModel:
    """Score raw tables with a trained network and its preprocessing.

    Attributes:
        network: maps `preprocessing.encode(table)` to the logit of `classes[1]`, to a logit for each of more
            classes, or to a standardised number.
        cutoff: the probability above which `classes[1]` is predicted.
    """

    network: nn.Module
    activation: str
    preprocessing: Preprocessing
    cutoff: float = 0.5
    lottery: Lottery | None = None
    numbers: Numbers = "plain"

    @property
    def classes(self) -> list[str]:
        """The names of the classes, in the order of their labels; empty for a number."""
        return self.preprocessing.classes

    @property
    def hidden(self) -> list[int]:
        widths = [layer.out_features for layer in self.network.modules() if isinstance(layer, nn.Linear)]
        return widths[self.numbers == "steps" : -1]

    def score(self, table: Source, **reading: Any) -> np.ndarray:
        """Score a `table`, a data frame or a file with the training columns.

        `reading` is as for `Campaign.tell`.

        Returns:
            The (rows,) probabilities of `classes[1]`, the (rows, classes) of more than two, or (rows,)
            numbers.
        """
        rules = self.preprocessing.missing_too(reading.pop("na", ()))
        return self.predictions(
            rules.encode(read_table(table, Reading.of(reading), column=rules.columns[0].name))
        )

    @torch.no_grad()
    def outputs(self, x: torch.Tensor) -> torch.Tensor:
        """Run the network on encoded rows, and give its (rows, outputs) on the CPU."""
        like = next(self.network.parameters())
        return torch.cat([self.network(rows.to(like)).cpu() for rows in x.split(2**16)])

    def probabilities(self, x: torch.Tensor) -> np.ndarray:
        outputs = self.outputs(x)
        return (outputs.softmax(1) if outputs.shape[1] > 1 else outputs.sigmoid()[:, 0]).numpy()

    def predictions(self, x: torch.Tensor) -> np.ndarray:
        """Give probabilities or predicted numbers, as `score` does, for rows that are already encoded."""
        if self.classes:
            return self.probabilities(x)
        return self.preprocessing.outcome.in_own_units(self.outputs(x)[:, 0].numpy())

    def save(self, path: Path) -> None:
        with writing(path):
            write_whole(Path(path), self._bytes(), durable=True)

    def export(self, out: Path, *, replace: bool = False) -> Path:
        """Write the model to `out`, and give its file.

        A folder or a .safetensors file also gets code that runs it in plain PyTorch. An .onnx file holds the
        preprocessing too. Files that hold something else are refused, unless `replace` is set.
        """
        out = Path(out)
        path = out if out.suffix.lower() in (".safetensors", ".onnx") else out / MODEL_FILE
        if path.suffix.lower() == ".onnx":
            files = {path: onnx_bytes(self.network, self.preprocessing, self.cutoff)}
        else:
            code = Path(__file__).with_name("standalone.py").read_bytes()
            files = {path.with_suffix(".py"): code, path: self._bytes()}
        with writing(path):
            changed = [file for file in files if not file.is_file() or file.read_bytes() != files[file]]
            if not replace and (taken := [file for file in changed if file.exists()]):
                raise InputError(f"{taken[-1]} exists, and is left as it is. Choose another --out.")
            path.parent.mkdir(parents=True, exist_ok=True)
            for file in changed:
                write_whole(file, files[file], durable=True)
        return path

    def _bytes(self) -> bytes:
        description = {
            "format": MODEL_FORMAT,
            "hidden": self.hidden,
            "activation": self.activation,
            "numbers": self.numbers,
            "cutoff": self.cutoff,
            "preprocessing": self.preprocessing.to_json(),
        } | ({"lottery": asdict(self.lottery)} if self.lottery else {})
        if isinstance(self.network, OwnNetwork):
            description |= {"network": self.network.name, "hidden": []}
        weights = {
            name: value.cpu().contiguous().clone() for name, value in self.network.state_dict().items()
        }
        return safetensors.torch.save(weights, metadata={"torchperf": json.dumps(description)})


def is_safetensors(path: Path) -> bool:
    """Tell whether a file starts as safetensors does: with the length of a JSON header, then that header."""
    try:
        with path.open("rb") as file:
            return file.read(9)[5:] == b"\0\0\0{"
    except OSError:
        return True  # opening it as a model will say why it cannot be read


def load_model(
    path: str | os.PathLike[str], *, device: str | torch.device = "cpu", model: Builder | None = None
) -> TableModel:
    """Load a stored model. Nothing is unpickled, and no code that a file names is run.

    Args:
        path: a .safetensors file, or the folder of a run, a deployment or an export.
        device: as for `Learner`.
        model: the class or "module:Class" of its network, if that is your own.
    """
    path = Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)
    if not path.is_file():
        is_campaign = (path.parent / "campaign.json").exists()
        advice = " `torchperf campaign export` writes a campaign's." if is_campaign else ""
        raise InputError(f"There is no model at {path}.{advice}")
    if not is_safetensors(path):
        raise InputError(f"{path} is damaged, or is not a torchperf model, which is a .safetensors file.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["torchperf"])
        if description["format"] not in range(1, MODEL_FORMAT + 1):
            raise InputError(
                f"{path} has format {description['format']!r}, but this release reads up to {MODEL_FORMAT}. "
                "Upgrade torchperf to open it."
            )
        preprocessing = Preprocessing.from_json(description["preprocessing"])
        activation, numbers = description["activation"], description.get("numbers", "plain")
        features, weights = len(preprocessing.features), safetensors.torch.load_file(path)
        network: nn.Module
        if "network" in description:
            builder = asked_for(model, str(description["network"]), path)
            network = OwnNetwork(builder, features, preprocessing.outcome).holding(weights)
        else:
            architecture = Architecture(description["hidden"], activation, numbers)
            network = architecture.holding(weights, features, preprocessing.outcome.outputs)
        cutoff = probability(f"The cutoff in {path}", description.get("cutoff", 0.5))
        lottery = Lottery(**description["lottery"]) if "lottery" in description else None
    except _DAMAGED as error:
        raise InputError(f"{path} is damaged, or is not a torchperf model: {error}") from error
    network.eval().to(resolve_device(device, sum(map(torch.numel, weights.values()))))
    return TableModel(network, activation, preprocessing, cutoff, lottery, numbers)
