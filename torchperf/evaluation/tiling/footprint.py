"""How much memory a tile needs, and the largest tile that a budget allows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchperf.core.samples import Sample

_FEWEST_ROWS = 32  # below this, leaving the cache costs less than reading the weights again for each tile


class Footprint(NamedTuple):
    """The intermediate values of one evaluation, counted in numbers."""

    per_cell: int  # for each model and row
    per_row: int  # that all models share, such as a frozen network's features
    per_model: int

    def tile(self, models: int, rows: int, run: int, preferred: int, most: int) -> tuple[int, int]:
        """Choose the models and rows of a tile of about `preferred` numbers, and never more than `most`.

        It has `run` rows before it has a second model, since long runs of rows vectorise best, unless
        more is gained by sharing each row's work among all models.
        """
        budget = min(most, max(preferred, 2 * self.per_model + _FEWEST_ROWS * (self.per_cell + self.per_row)))
        if self.per_row > 4 * self.per_cell:
            budget, run = most, _FEWEST_ROWS

        def rows_for(models: int) -> int:
            return (budget - models * self.per_model) // (models * self.per_cell + self.per_row)

        rows = _even_share(min(rows_for(1), max(run, rows_for(models))), rows)
        room = (budget - rows * self.per_row) // (rows * self.per_cell + self.per_model)
        return _even_share(room, models), rows

    @classmethod
    def measure(cls, call: Callable[..., Tensor], theta: Tensor, z: Sample) -> "Footprint":
        """Measure `call(theta, *z)` on two rows and on four, to tell what grows with the rows."""
        with torch.inference_mode(False), torch.enable_grad():
            theta = theta.detach().clone().requires_grad_()
            # The first call also counts whatever is set up only once.
            _, few, more = (_Counter.count(call, theta, z, rows) for rows in (2, 2, 4))
        per_cell = max(4, (more.saved - few.saved) // 2, (more.dependent - few.dependent) // 4)
        per_model = max(len(theta), 2 * few.saved - more.saved)
        return cls(per_cell, max(0, (more.shared - few.shared) // 2), per_model)


def _even_share(room: int, whole: int) -> int:
    """Take all of `whole` if there is room, else a power of two, which threads and vector lanes divide."""
    return whole if room >= whole else 2 ** (max(1, room).bit_length() - 1)


class _Counter(TorchFunctionMode):
    """Count the new values that depend on θ, those that do not, and those saved for the backward pass."""

    dependent = shared = saved = 0

    @classmethod
    def count(cls, call: Callable[..., Tensor], theta: Tensor, z: Sample, rows: int) -> "_Counter":
        index = torch.arange(rows, device=theta.device) % len(z[0])
        some = [part.detach()[index] for part in z]
        with cls() as counter:
            values = call(theta, *some)
        counter.saved = _saved(values)
        return counter

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple) else (result,):
            if isinstance(tensor, Tensor) and tensor._base is None:
                if tensor.requires_grad:
                    self.dependent += tensor.numel()
                else:
                    self.shared += tensor.numel()
        return result


def graph_of(values: Tensor) -> Iterator[Any]:
    """Yield each node of the autograd graph behind `values`, once."""
    waiting, seen = [values.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            yield node


def _saved(values: Tensor) -> int:
    """Count the numbers that autograd saves for the backward pass, those inside fused operations too."""
    held = {
        (tensor.grad_fn or id(tensor), tensor.shape): tensor
        for node in graph_of(values)
        for name in dir(node)
        if name.startswith("_saved_") and isinstance(tensor := getattr(node, name), Tensor)
    }
    return sum(tensor.numel() for tensor in held.values())
