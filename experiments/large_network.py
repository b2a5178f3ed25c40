"""A network of 10,465 weights on the credit table: label 1 gaming, strength 3."""

import numpy as np
from harness import arguments, mean_and_error, print_table, run_cells

import torchperf as tp
from torchperf.scenarios import datasets
from torchperf.scenarios.strategic import Network, benchmark_problem


def compare(seed):
    problem = benchmark_problem(datasets.credit(), "label1-3", seed, Network(hidden=(96, 96), radius=10.0))
    learners = [
        problem.learner(kind, seed=seed)
        for kind in (tp.ResponseLearner, tp.baselines.RRM, tp.baselines.NeverRetrain)
    ]
    results = [
        tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False) for learner in learners
    ]
    return {
        type(learner).__name__: [np.average(result.risks, weights=result.steps), result.final_risk]
        for learner, result in zip(learners, results, strict=True)
    }


def main():
    options = arguments(__doc__, "large_network").parse_args()
    runs = list(run_cells(compare, [(seed,) for seed in range(options.seeds)], options).values())
    rows = [[name, *(mean_and_error([run[name][i] for run in runs], 3) for i in (0, 1))] for name in runs[0]]
    print_table(["learner", "mean risk while learning", "final risk"], rows)


if __name__ == "__main__":
    main()
