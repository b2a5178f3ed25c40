"""Choosing a device by name, and getting values onto it without waiting for it."""

import re

import torch
from torch import Tensor

from torchperf.errors import InputError

Device = str | torch.device | None
""""auto", "cpu", "cuda", "cuda:N" or "mps". None leaves things where they are."""

_WORTH_A_GPU = 50_000  # weights. With fewer, the operations of a step are too small to repay their launch
_ROUNDING = {"tf32": 2**-10, "high": 2**-10, "bf16": 2**-7, "medium": 2**-7}
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "_ALLOC_FAILED")


def check_device_name(device: str | torch.device) -> None:
    if not re.fullmatch(r"auto|(cpu|cuda|mps)(:[0-9]+)?", str(device)):
        raise InputError(f"The device must be auto, cpu, cuda, cuda:N or mps, not {device!r}.")


def resolve_device(device: str | torch.device, weights: int = 0) -> torch.device:
    """Resolve a device's name, refusing an absent one. "auto" is CUDA for many `weights`, else the CPU.

    It is never MPS, which lacks float64 and, in some releases of torch, operators that a search needs.
    """
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if device == "auto":
        return torch.device("cuda" if present["cuda"] and weights >= _WORTH_A_GPU else "cpu")
    check_device_name(device)
    kind, _, index = str(device).partition(":")
    if int(index or 0) >= present[kind]:
        raise InputError(f"The device {str(device)!r} is not available on this machine. Use 'cpu' or 'auto'.")
    return torch.device(kind, int(index)) if index else torch.device(kind)


def placed(thetas: Tensor, device: Device) -> Tensor:
    """Move one or more models to the named device. None leaves them where they are."""
    if device is None:
        return thetas
    target = resolve_device(device, thetas.shape[-1])
    if target.type == "mps" and thetas.dtype == torch.float64:
        raise InputError("The device 'mps' has no float64. Convert the model with .float(), or use 'cpu'.")
    return thetas.to(target)


def product_error(like: Tensor) -> float:
    """Give the relative error of a matrix product, allowing for float32 being rounded to TF32 or less."""
    if like.dtype != torch.float32:
        return torch.finfo(like.dtype).eps
    backend = torch.backends.cuda if like.is_cuda else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)  # from torch 2.9 on
    return _ROUNDING.get(precision or torch.get_float32_matmul_precision(), torch.finfo(like.dtype).eps)


def send(tensor: Tensor, like: Tensor) -> Tensor:
    """Move a tensor to the device of `like`, and its dtype if floating, without blocking where safe."""
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    if tensor.device == like.device:
        return tensor.to(dtype)
    if not tensor.is_cpu:
        return tensor.to(like.device).to(dtype)
    # Only CUDA, and only from pageable memory, promises to have read the source by the time it returns.
    is_read_at_once = like.device.type != "mps" and not tensor.is_pinned()
    return tensor.to(dtype).to(like.device, non_blocking=is_read_at_once)


def spare_memory(device: torch.device) -> int:
    """Give the bytes that one job may take: on CUDA up to half of what is free, and elsewhere 256 MiB.

    It is a power of two, so that the same job is mostly cut into the same tiles, and rounded alike.
    """
    if device.type != "cuda":
        return 2**28
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return 2 ** max(20, free.bit_length() - 2)


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise an out-of-memory error: CUDA's by type; MPS's, cuBLAS's and the CPU's by the message."""
    return isinstance(error, torch.OutOfMemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY)


class Constants:
    """Cache copies of fixed tensors on the devices that need them, so that a loop sends each only once."""

    def __init__(self) -> None:
        self._copies: dict[tuple[int, torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def __call__(self, tensor: Tensor, like: Tensor) -> Tensor:
        if tensor.device == like.device and tensor.dtype == like.dtype:
            return tensor.detach()
        key = (id(tensor), like.device, like.dtype)
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = (tensor, send(tensor.detach(), like))  # the original keeps its id taken
        return self._copies[key][1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Constants, ()  # ids mean nothing in a copy
