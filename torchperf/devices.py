"""Choosing a device by name."""

import torch

from torchperf.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """The name "auto" is CUDA, else Apple's MPS, else the CPU. A device that is absent is refused."""
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if device == "auto":
        return torch.device(next(kind for kind, count in present.items() if count))
    kind, _, index = str(device).partition(":")
    if kind not in present or not (index or "0").isdecimal():
        raise InputError(f"The device must be auto, cpu, cuda, cuda:N or mps, not {device!r}.")
    if int(index or 0) >= present[kind]:
        raise InputError(f"The device {str(device)!r} is not available on this machine. Use 'cpu' or 'auto'.")
    return torch.device(device)
