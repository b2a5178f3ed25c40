"""Where the performative bounds are tighter, where the black-box bounds are, and their intersection."""

from itertools import product

import numpy as np
import torch
from harness import arguments, print_table, run_cells
from torch import nn

import torchperf as tp
from torchperf.core.randomness import signs, stream
from torchperf.environments import LocationFamily
from torchperf.scenarios.paper import PROBLEMS

PLACES = ("recommended", "deployed", "anywhere")
WIDE = 200


class Linear(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(WIDE))

    def forward(self, z):
        return 0.5 + z @ self.theta / 4


def rough():
    """One parameter, so a small Rademacher complexity, but a loss that is steep in it."""
    problem = PROBLEMS["rough"]()
    constants = (
        problem.known["lipschitz"],
        problem.known["sensitivity"],
        problem.environment.lipschitz_in_theta,
    )
    return problem.loss, problem.space, problem.environment, *constants


def wide():
    """200 parameters, each with noise of its own, and a loss that is gentle in them. ‖z‖ is at most 1.6."""
    loss = Linear()
    base = (signs((4096, WIDE), loss.theta, stream(0, "base")) + 0.5) / WIDE**0.5
    return loss, tp.Ball(1), LocationFamily(loss, (base,), 0.1 * torch.eye(WIDE)), 1 / 4, 0.1, 1.6 / 4


def widths(name, seed):
    loss, space, environment, *constants = {"rough": rough, "wide": wide}[name]()
    given = dict(zip(("lipschitz", "sensitivity", "lipschitz_in_theta"), constants, strict=True))
    learner = tp.Optimistic(loss, space, horizon=100, samples_per_step=16, seed=seed, **given)
    result = tp.run(learner, environment, optimal_risk=np.inf, progress=False)
    performative, black_box, _ = learner._evidence()  # the two sides of `learner.bounds`
    models = (
        result.theta[None],
        performative.deployed,
        space.sample(64, result.theta, stream(seed, "models")),
    )
    found = {}
    for place, thetas in zip(PLACES, models, strict=True):
        intervals = [
            torch.stack(bounds(thetas)).clamp(0, 1) for bounds in (performative, black_box, learner.bounds)
        ]
        (lower, upper), risks = intervals[-1], environment.risks(thetas)
        columns = [*(each[1] - each[0] for each in intervals), (lower <= risks) & (risks <= upper)]
        found[place] = torch.stack(columns, 1).tolist()
    return found


def main():
    options = arguments(__doc__, "intersection", seeds=20).parse_args()
    runs, rows = run_cells(widths, product(("rough", "wide"), range(options.seeds)), options), []
    for name, place in product(("rough", "wide"), PLACES):
        table = np.concatenate([runs[name, seed][place] for seed in range(options.seeds)])
        wider = int((table[:, 2] > table[:, :2].min(1) + 1e-6).sum())
        medians = (f"{width:.4f}" for width in np.median(table[:, :3], 0))
        rows.append([name, place, *medians, f"{wider} of {len(table)}", f"{table[:, 3].mean():.1%}"])
    header = ["problem", "models", "performative", "black-box", "intersected", "wider than either", "covered"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
