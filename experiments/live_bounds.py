"""Descending PR_LB on a live module: the recipe of docs/bounds.md, its rivals, and the unchecked descent."""

from itertools import product

import numpy as np
import torch
from harness import arguments, print_table, run_cells
from torch import nn

import torchperf as tp
from torchperf.core.randomness import stream

DEPLOYMENTS, ROWS, STEPS, UNCHECKED_STEPS = 20, 1000, 10, 200
SLOPE = 1.5  # the demand lost for each unit of price, which is also ε
PROBES, PROBE_STEP = 8, 0.1  # the nearby networks on which ε is measured, and their distance
PROBLEMS = ("2 prices", "10 prices", "30 prices", "network")
METHODS = ("the recipe", "no return to the best", "descending PR_UB", "descending the mean loss")


class Revenue(nn.Module):
    def __init__(self, prices):
        super().__init__()
        self.prices = nn.Parameter(prices)

    def forward(self, demand):
        return -demand @ self.prices


def pricing(goods, generator):
    """The docs' example from random prices: loss, space, world, the bounds' constants, and Adam's rate."""
    loss, space = Revenue(5 * torch.rand(goods, generator=generator)), tp.Box(0, 5)
    demand = 6.5 + torch.randn(5000, goods, generator=generator)
    world = tp.environments.LocationFamily(loss, (demand,), shift=-SLOPE * torch.eye(goods))
    noise = tp.rademacher(loss, space, (demand[:ROWS],), generator=generator, draws=16, centered=True)
    constants = {
        "radii": noise.upper_quantile(0.95),
        "lipschitz": lambda thetas: thetas.norm(dim=1),
        "sensitivity": SLOPE,
    }
    return loss, space, world, constants, 0.1


def network(generator):
    """The same five for 81 weights, against people who game two features of three. ε is the simulator's."""
    y = (torch.rand(6000, generator=generator) < 0.5).float()
    x = torch.randn(6000, 3, generator=generator) + y[:, None] - 0.5
    space, model = tp.Ball(4.0), nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
    loss = tp.fit(tp.losses.Brier(model), space, (x[:2000], y[:2000]), steps=60)
    world, start = tp.environments.Strategic(loss, (x[2000:], y[2000:]), (2.0, 0.0, 1.0)), tp.get_theta(loss)
    offsets = PROBE_STEP * nn.functional.normalize(torch.randn(PROBES, len(start), generator=generator))
    rows = world.respond(start)[0]
    moved = max(float((world.respond(start + offset)[0] - rows).norm(dim=1).mean()) for offset in offsets)
    return loss, space, world, {"lipschitz": tp.DataLipschitz(loss), "sensitivity": moved / PROBE_STEP}, 0.01


def build(problem, seed):
    torch.manual_seed(seed)
    generator = stream(seed, "problem")
    return network(generator) if problem == "network" else pricing(int(problem.split()[0]), generator)


def descend(objective, loss, rate, steps, space=None):
    optimizer = torch.optim.Adam(loss.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        objective(loss).backward()
        optimizer.step()
        if space:
            space.project_(loss)


def kept(method, loss, space, world, constants, rate, generator):
    """The deployed model with the lowest upper bound, after all the deployments."""
    deployed, samples = [], []
    for _ in range(DEPLOYMENTS):
        deployed.append(tp.get_theta(loss))
        samples.append(world.sample(deployed[-1], ROWS, generator))
        bounds = tp.PerformativeBounds(loss, torch.stack(deployed), samples, **constants)
        index = int(bounds.upper(bounds.deployed).argmin())
        loss = tp.with_theta(loss, deployed[-1 if method == "no return to the best" else index])
        objectives = {
            "descending PR_UB": bounds.upper,
            "descending the mean loss": lambda module, z=samples[index]: module(*z).mean(),
        }
        descend(objectives.get(method, bounds.lower), loss, rate, STEPS, space)
    return deployed[index]


def excess(problem, seed):
    """How far the risks of the start and of each method's model lie above the least, as a share of it."""
    loss, space, world, constants, rate = build(problem, seed)
    best = world.optimum(space, steps=60) if problem == "network" else world.base[0].mean(0) / (2 * SLOPE)
    thetas = {"the starting model": tp.get_theta(loss)}
    for method in METHODS:
        thetas[method] = kept(method, loss, space, world, constants, rate, stream(seed, "rows"))
    least = world.risk(best)
    return {name: (world.risk(theta) - least) / abs(least) for name, theta in thetas.items()}


def unchecked(seed):
    """The network's PR_LB and true risk after a long descent from one deployment."""
    loss, space, world, constants, rate = build("network", seed)
    start = tp.get_theta(loss)
    sample = world.sample(start, ROWS, stream(seed, "rows"))
    bounds, found = tp.PerformativeBounds(loss, start[None], [sample], **constants), {}
    for name, steps, limit in [
        ("the starting model", 0, None),
        ("not projected", UNCHECKED_STEPS, None),
        ("projected", UNCHECKED_STEPS, space),
    ]:
        descend(bounds.lower, live := tp.with_theta(loss, start), rate, steps, limit)
        found[name] = bounds.lower(live).item(), world.risk(tp.get_theta(live))
    return found


def main():
    options = arguments(__doc__, "live_bounds", seeds=10).parse_args()
    seeds = range(options.seeds)
    runs, rows = run_cells(excess, product(PROBLEMS, seeds), options), []
    for name in runs[PROBLEMS[0], 0]:
        shares = ([runs[problem, seed][name] for seed in seeds] for problem in PROBLEMS)
        rows.append([name, *(f"{np.median(each):.1%} ({max(each):.1%})" for each in shares)])
    print_table(["median (worst) excess risk", *PROBLEMS], rows)

    runs, rows = run_cells(unchecked, product(seeds), options), []
    for name in runs[0,]:
        lower, risk = np.array([run[name] for run in runs.values()]).T
        rows.append([name, f"{np.median(lower):.2f}", f"{risk.min():.2f} to {risk.max():.2f}"])
    print_table(["one deployment", "median PR_LB", "true risk"], rows)


if __name__ == "__main__":
    main()
