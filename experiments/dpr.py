"""DPR against a loop, vmap, compiled vmap and JAX. Needs the `bench` extra and a C++ compiler."""

import argparse
import time
from collections import defaultdict
from itertools import pairwise

import dpr_peers as peers
import numpy as np
import torch
from dpr_peers import FEATURES, ours, problem
from harness import geometric_mean, print_table

import torchperf as tp

SHAPES = [((), 1024, 16384), ((32,), 256, 16384), ((64, 64), 256, 16384), ((32,), 1024, 256)]
EAGER = {"loop": peers.loop, "vmap": peers.vmap}
JAX = {"JAX vmap": peers.jax_vmap, "JAX map": peers.jax_map}
PASSES, SIDE = ("forward", "with backward"), 2048


class OwnBrier(torch.nn.Module):
    """The Brier loss as a user would write it."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, y):
        return (self.model(x)[:, 0].sigmoid() - y).square()


def seconds(call, least=0.25):
    """The mean over as many calls as fill `least` seconds, once other libraries' threads are asleep."""
    time.sleep(0.05)
    calls, started = 0, time.perf_counter()
    while (spent := time.perf_counter() - started) < least:
        call()
        calls += 1
    return spent / calls


def measure(hidden, models, rows, rounds):
    """The median time of each method in each pass, and of a matrix product timed next to ours.

    All take turns, so that a change in the machine's speed falls on all alike.
    """
    model, thetas, x, y = problem(hidden, models, rows)
    methods = {
        "ours": ours(tp.losses.Brier(model), thetas, x, y),
        "own loss": ours(OwnBrier(model), thetas, x, y),
    }
    for name, peer in (EAGER | {"compiled vmap": peers.compiled_vmap} | JAX).items():
        methods[name] = peer(thetas, (FEATURES, *hidden, 1), x, y)
    square, times = torch.ones(SIDE, SIDE), defaultdict(list)
    for index, direction in enumerate(PASSES):
        expected = methods["loop"][index]()
        for calls in methods.values():  # which also warms up and compiles
            torch.testing.assert_close(calls[index](), expected, rtol=1e-3, atol=1e-3)
        for _ in range(rounds):
            times[direction, "product"].append(seconds(lambda: square @ square))
            for name, calls in methods.items():
                times[direction, name].append(seconds(calls[index]))
    return list(methods), {key: np.median(own) for key, own in times.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds, table, gains = parser.parse_args().rounds, defaultdict(list), defaultdict(list)
    for hidden, models, rows in SHAPES:
        names, times = measure(hidden, models, rows, rounds)
        operations = 2 * models * rows * sum(a * b for a, b in pairwise((FEATURES, *hidden, 1)))
        # The backward pass takes two products per layer, but none for the gradient in x.
        first = 2 * models * rows * FEATURES * (*hidden, 1)[0]
        for direction, work in zip(PASSES, (operations, 3 * operations - first), strict=True):
            rate, peak = work / times[direction, "ours"], 2 * SIDE**3 / times[direction, "product"]
            figures = [f"{1000 * times[direction, name]:.0f}" for name in names]
            shape = [", ".join(map(str, hidden)) or "none", models, rows]
            table[direction].append(
                [*shape, *figures, f"{rate / 1e9:.0f} of {peak / 1e9:.0f}: {rate / peak:.0%}"]
            )
            for family, members in (("eager torch", EAGER), ("JAX", JAX)):
                best = min(times[direction, name] for name in members)
                gains[direction, family].append(best / times[direction, "ours"])
    for direction, lines in table.items():
        print(f"Milliseconds, {direction}:\n")
        print_table(["hidden", "K", "N", *names, "GFLOP/s, ours of a matrix product's"], lines)
    for (direction, family), ratios in gains.items():
        print(
            f"{direction}, against the best of {family}: {geometric_mean(ratios):.1f} times as fast ", end=""
        )
        print(f"(geometric mean; least {min(ratios):.1f})")


if __name__ == "__main__":
    main()
