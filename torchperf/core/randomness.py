"""Explicit random streams. Nothing in torchperf draws from torch's global generator."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchperf.core.devices import send


def stream(seed: int, *purpose: str | int) -> torch.Generator:
    """Derive a random generator that depends only on the seed and on its purpose.

    Streams are derived, never carried, so there is no random state to save, and looking at a learner
    cannot change what it does next.
    """
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return torch.Generator("cpu").manual_seed(int.from_bytes(digest[:8], "little"))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of a device for users' code, and restore them after."""
    kind = device.type if device.type in ("cuda", "mps") else "cpu"
    with torch.random.fork_rng([] if kind == "cpu" else [device.index or 0], device_type=kind):
        torch.default_generator.manual_seed(seed)
        if kind == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        elif kind == "mps":
            torch.mps.manual_seed(seed)
        yield


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draw standard normal values with the dtype and device of `like`."""
    return send(torch.randn(shape, generator=generator, dtype=like.dtype, device=generator.device), like)


def signs(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draw Rademacher signs, a fair ±1, with the dtype and device of `like`."""
    return send(torch.randint(2, shape, generator=generator, device=generator.device), like).to(like) * 2 - 1


def spread(n: int, dimension: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Draw (n, dimension) points in the unit cube: scrambled Sobol up to 64 dimensions, else uniform."""
    if dimension > 64 or n == 0:
        return send(torch.rand(n, dimension, generator=generator, device=generator.device), like)
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed).draw(n)
    return send(points, like)


def row_hashes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Hash each row's values to an integer, and count the equal rows that come before it. Both are (n,)."""
    keys = torch.randint(2**62, (x.shape[1],), generator=stream(0, "hashes"), device="cpu")
    bits = x.detach().float().contiguous().view(torch.int32).long()
    mixed = (bits + 1) * send(2 * keys + 1, x)
    hashes = (mixed ^ (mixed >> 32)).sum(1) * 0x2545F4914F6CDD1D >> 24
    ordered, order = hashes.sort(stable=True)
    repeats = torch.arange(len(x), device=x.device) - torch.searchsorted(ordered, ordered)
    return hashes, repeats.index_copy(0, order, repeats)
