"""The forward pass of wide stacks on long samples by oneDNN, which applies the bias and ReLU as it goes.

Each call costs tens of microseconds and takes one model, so it pays only where one model is a lot of work.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchperf.evaluation.kernel.activations import RELU
from torchperf.evaluation.kernel.layers import Layer

_FEWEST_ROWS, _FEWEST_WEIGHTS = 8192, 4096
_PIECE_BYTES = 4 * 2**20  # of one layer's output


def applies(layers: Sequence[Layer], x: Tensor) -> bool:
    large = (
        x.ndim == 2 and len(x) >= _FEWEST_ROWS and max(w[0].numel() for w, _, _ in layers) >= _FEWEST_WEIGHTS
    )
    if not (large and x.dtype == torch.float32 and _is_available()):
        return False
    # Its ReLU turns NaN into 0, where torch's keeps it.
    tensors = [x, *(tensor for weight, bias, _ in layers for tensor in (weight, bias) if tensor is not None)]
    return all(bool(tensor.sum().isfinite()) for tensor in tensors)


def forward(layers: Sequence[Layer], x: Tensor) -> Tensor:
    """Run K models on (n, features) shared rows by oneDNN, giving (K, outputs, n)."""
    *hidden_layers, (last_weight, last_bias, last_activation) = layers
    rows = max(256, _PIECE_BYTES // (x.itemsize * max(layer.weight.shape[1] for layer in layers)))
    result, threads = x.new_empty(*last_weight.shape[:2], len(x)), torch.get_num_threads()
    for model, outputs in enumerate(result):
        own = [(w[model], b if b is None else b[model, :, 0], f) for w, b, f in hidden_layers]
        for hidden, part in zip(x.split(rows), outputs.split(rows, 1), strict=True):
            for weight, bias, activation in own:
                fused = "relu" if activation is RELU else "none"
                hidden = torch.ops.mkldnn._linear_pointwise.default(hidden, weight, bias, fused, [], "")
                if activation and activation is not RELU:
                    hidden = (activation.in_place or activation.forward)(hidden)
            parts = threads if len(hidden) % threads == 0 else 1  # each thread reads the rows that it wrote
            product = last_weight[model].expand(parts, -1, -1) @ hidden.unflatten(0, (parts, -1)).mT
            part.unflatten(1, (parts, -1)).copy_(product.transpose(0, 1))
    if last_bias is not None:
        result += last_bias
    return last_activation.forward(result) if last_activation else result


def _is_available() -> bool:
    present = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    # It has been measured to pay on x86 alone.
    return (
        present and bool(torch.backends.mkldnn.enabled) and "AVX" in torch.backends.cpu.get_cpu_capability()
    )
