"""Test a GPU against float64 on the CPU, then time the evaluator, a training step and a `tell` on it.

It needs torch, numpy, scipy and pytest, and uses Triton and JAX if they are there.
"""

import argparse
import copy
import os
import statistics
import subprocess
import sys
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import dpr_peers as peers
import torch

import torchperf as tp
from torchperf.core.networks import perceptron
from torchperf.evaluation.kernel import dispatch

SHAPES = [((32, 32), 256, 100_000), ((64, 64), 256, 16_384), ((32,), 1024, 16_384)]  # hidden, models, rows
TEST_SECONDS, LAST_START = 210, 400  # of the 8 minutes. Nothing is begun after the second
STARTED = time.monotonic()


def tests_pass(device, selection):
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "no:cacheprovider", "tests/gpu"]
    variables = {
        "TORCHPERF_TEST_DEVICE": device,
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "OMP_NUM_THREADS": "1",
    }
    try:
        ended = subprocess.run(
            [*command, "-k", selection],
            cwd=Path(__file__).parents[1],
            env=os.environ | variables,
            timeout=TEST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        print(f"\nThe tests were stopped after {TEST_SECONDS} s.")
        return False
    return ended.returncode == 0


def milliseconds(call, repeats=7):
    """The median time of a call, until the GPU is done with it."""
    times = []
    for _ in range(repeats):
        wait()
        started = time.perf_counter()
        call()
        wait()
        times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times)


def wait():
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def jax_vmap(thetas, *problem):
    """At float32's full precision, as all the others are, and without taking the whole card."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if (jax.default_backend() == "cpu") != thetas.is_cpu:
        raise ImportError("JAX is not built for this device")
    jax.config.update("jax_default_matmul_precision", "highest")
    return peers.jax_vmap(thetas, *problem)


def time_passes(name, make, expected):
    """The times of a method's two passes, which must be right, or None for a peer that cannot run."""
    if time.monotonic() - STARTED > LAST_START:
        print(f"{name} was left out for lack of time.")
        return None
    try:
        calls = make()
        for call, right in zip(calls, expected, strict=True):  # which also warms up and compiles
            torch.testing.assert_close(call(), right, rtol=1e-3, atol=1e-4)
        return [milliseconds(call) for call in calls]
    except (ImportError, RuntimeError) as error:
        if name == "ours":
            raise
        print(f"{name} was left out: {str(error).strip().splitlines()[0]}")
        return None
    finally:
        torch.cuda.empty_cache()


def evaluator_rows(device, shape, methods):
    hidden, models, rows = shape
    model, *tensors = peers.problem(*shape)
    (thetas, x, y), widths = (tensor.to(device) for tensor in tensors), (peers.FEATURES, *hidden, 1)
    expected = [call() for call in peers.loop(thetas, widths, x, y)]
    ours = time_passes("ours", partial(peers.ours, tp.losses.Brier(model), thetas, x, y), expected)
    others = [
        time_passes(name, partial(peer, thetas, widths, x, y), expected) for name, peer in methods.items()
    ]
    forward = 2 * models * rows * sum(a * b for a, b in pairwise(widths))
    work = (forward, 3 * forward - 2 * models * rows * widths[0] * widths[1])
    for index, direction in enumerate(("forward", "with backward") if ours else ()):
        times = [own and own[index] for own in others]
        lead = min(filter(None, times), default=torch.nan) / ours[index]
        job = f"{models} × {'-'.join(map(str, widths))} on {rows:,} rows, {direction}"
        yield [job, ours[index], *times, None, lead, work[index] / ours[index] / 1e9]


def population(features, hidden, rows):
    generator = torch.Generator().manual_seed(0)
    y = (torch.rand(rows, generator=generator) < 0.5).float()
    x = torch.randn(rows, features, generator=generator) + y[:, None] / 2
    loss = tp.fit(
        tp.losses.Brier(perceptron(features, hidden, "relu", generator)), tp.Ball(8.0), (x, y), steps=50
    )
    return loss, (x, y), tp.environments.Strategic(loss, (x, y), [2.0, 1.0] + [0.0] * (features - 2))


def training_step(device, small):
    loss, history, people = population(*((3, (4,), 300) if small else (20, (128, 128), 4000)))
    rows = people.sample(tp.get_theta(loss), len(history[0]), torch.Generator().manual_seed(1))
    fitted = tp.fit_response([(None, history), (loss, rows)])

    def timed(device):
        gamed = tp.PerformativeLoss(copy.deepcopy(loss).to(device), fitted)
        optimizer, batch = torch.optim.Adam(gamed.parameters()), [p.to(device) for p in fitted.dataset[:512]]

        def step():
            optimizer.zero_grad()
            gamed(*batch).mean().backward()
            optimizer.step()

        step()
        return milliseconds(step)

    return "a step of `PerformativeLoss`", timed(device), timed("cpu")


def first_tell(device, small):
    loss, history, people = population(*((3, (4,), 300) if small else (10, (32,), 2000)))

    def timed(device):
        options = {"horizon": 100, "samples_per_step": 256, "effort": 0.03 if small else 1.0}
        learner = tp.ResponseLearner(loss, tp.Ball(8.0), base=history, device=device, **options)
        deployment = learner.ask()
        rows = people.sample(deployment.theta.cpu(), 256 * deployment.steps, torch.Generator().manual_seed(1))
        return milliseconds(lambda: (learner.tell(deployment, rows), learner.ask()), repeats=1)

    return "a first `tell` and the next `ask`", timed(device), timed("cpu")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dry-run", action="store_true", help="try this script on the CPU, on small jobs")
    small = parser.parse_args().dry_run
    if not (small or torch.cuda.is_available()):
        sys.exit(f"torch {torch.__version__} finds no CUDA device here, so there is nothing to check.")
    device = "cpu" if small else "cuda"
    passed = tests_pass(device, "building_blocks or never_retrain or stack" if small else "")
    methods = {"loop": peers.loop, "vmap": peers.vmap, "compiled vmap": peers.compiled_vmap, "JAX": jax_vmap}
    if small:  # compiling takes a minute
        torch.compiler.set_stance("force_eager")
    first, *later = [((4,), 3, 50)] if small else SHAPES
    table = list(evaluator_rows(device, first, methods))
    for job, ours, cpu in (measure(device, small) for measure in (training_step, first_tell)):
        table.append([job, ours, *[None] * len(methods), cpu, cpu / ours, None])
    table += [row for shape in later for row in evaluator_rows(device, shape, methods)]
    header = ["milliseconds", "ours", *methods, "ours on the CPU", "best other ÷ ours", "TFLOP/s"]
    print(f"\n{'The CPU' if small else torch.cuda.get_device_name()}, torch {torch.__version__}\n")
    lines = [[job, *("" if value is None else f"{value:.2f}" for value in values)] for job, *values in table]
    for line in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(line) + " |")
    for (kernel, *_, tracked), verdict in dispatch.verdicts.items():
        use, passes = "used" if verdict.is_used else "NOT used", "both passes" if tracked else "forward"
        print(f"The kernel for {kernel.widths}, {passes}, is {use}: {verdict.reason}.")
    print(
        f"\nThe tests {'passed' if passed else 'FAILED'}. All this took {time.monotonic() - STARTED:.0f} s."
    )
    sys.exit(not passed)


if __name__ == "__main__":
    main()
