"""ResponseLearner against the best retraining setting, on the feedback that a lender really has."""

import copy
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from harness import arguments, geometric_mean, mean_and_error, print_table, run_cells
from populations import GRID, LOOKS
from populations import lowest as lowest_when_steady
from rivals import best_retraining, on_seeds, seeds_to_compare

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate, take
from torchperf.evaluation import Predictor
from torchperf.responses.fitting.batches import labelled
from torchperf.scenarios import datasets
from torchperf.scenarios.builders import population
from torchperf.scenarios.habits import POPULATIONS
from torchperf.scenarios.populations import Columns, population_of
from torchperf.scenarios.strategic import Gaming

SETTINGS = ("drift", "recession", "selective", "accepted", "late", "incumbent")
PEOPLE = ("honest", "exact", "mixed")
WEEKS, ROWS, DELAY = 52, 500, 8
# In standard deviations over the year. The first column of each is movable.
DRIFT = {"loans": {5: -0.5, 1: 0.5, 4: 0.5}, "credit": {0: -0.5, 1: -0.5, 4: 0.5}}


class Year:
    """A population week by week, and what its lender gets to see."""

    def __init__(self, table, people, setting, seed):
        self.problem, self.setting, self.seed = population(seed, "cpu", people, table), setting, seed
        self.predictor, self.options = Predictor(self.problem.loss), {}
        self.drift = torch.zeros(self.problem.known["base"][0].shape[1])
        self.drift[list(DRIFT[table])] = torch.tensor([*DRIFT[table].values()]) * (setting == "drift")
        if setting == "incumbent":
            self._answer_an_older_model(getattr(datasets, table)(), people)
        self.space, self.horizon, self.environment = self.problem.space, WEEKS, self.problem.environment
        self._week = (0, self.environment)

    def learner(self, kind, **options):
        return self.problem.learner(kind, **options)

    def world(self, week):
        if self.setting == "drift" and self._week[0] != week:
            world, (x, y) = copy.copy(self.environment), self.environment.population
            world.population, world._last = (x + self.drift * week / WEEKS, y), None
            self._week = (week, world)
        return self._week[1]

    def weights(self, week):
        """In a recession, the share of label 1 rises by half."""
        y = self.environment.population[1]
        rise = 1.5 if self.setting == "recession" and week >= WEEKS // 2 else 1.0
        return torch.where(y == 1, rise, (1 - rise * y.mean()) / (1 - y.mean())) / len(y)

    def risk(self, theta, week):
        losses = tp.with_theta(self.problem.loss, theta)(*self.world(week).respond(theta))
        return float(losses.detach() @ self.weights(week))

    def rows(self, theta, week):
        """As the lender will have them once every outcome has come that ever will."""
        drawn = self.weights(week).multinomial(ROWS, True, generator=stream(self.seed, week, "year"))
        x, y = take(self.world(week).respond(theta), drawn)
        accepted = self.predictor.score(theta)(x) < 0
        if self.setting == "accepted":
            return x[accepted], y[accepted]
        return x, y.where(accepted, torch.nan) if self.setting == "selective" else y

    def _answer_an_older_model(self, dataset, people):
        """A logistic model was out, of which only the scores were kept. The start is fitted to its rows."""
        history, start = self.problem.known["base"], self.problem.loss
        line = torch.nn.Linear(history[0].shape[1], 1)
        older = tp.fit(
            tp.with_theta(tp.losses.Brier(line), torch.zeros(line.in_features + 1)), tp.Ball(4), history
        )
        columns = Columns(dataset.movable_columns, dataset.units())
        then = population_of(
            older, history, history, columns, Gaming(2.0), POPULATIONS[people], 0.0, self.seed
        )
        gamed = then.respond(tp.get_theta(older))
        start = tp.fit(start, self.problem.space, gamed, seed=self.seed)
        self.problem = replace(self.problem, loss=start, known={"base": gamed})
        self.options = {"incumbent": older.model(gamed[0]).detach()}


def risks_of(grid, setting, year, seed):
    """A rival trains on the rows that have an outcome, as soon as they have."""
    learner, coming, ready = grid.learner(setting, year, seed), [], []
    for week in range(WEEKS):
        deployment = learner.ask()
        yield year.risk(deployment.theta, week)
        coming.append(labelled(year.rows(deployment.theta, week)))
        if len(coming) > DELAY * (year.setting == "late"):
            ready.append(coming.pop(0))
        if len(ready) >= deployment.steps and len((z := concatenate(ready))[0]):
            learner.tell(deployment, z)
            ready = []
    yield year.risk(learner.best(), WEEKS)


def retraining(table, people, setting, seeds):
    return best_retraining(
        GRID, {seed: Year(table, people, setting, seed) for seed in range(seeds)}, risks_of
    )


def ours(table, people, setting, seed):
    return learn(Year(table, people, setting, seed))


def learn(year, looks=LOOKS):
    """Every week is told as it comes. The learner hears nothing of the setting, but for an incumbent."""
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    setting, seed, risks, intervals, named, outcomes = year.setting, year.seed, [], [], set(), []
    partial = setting in ("selective", "late")
    learner = year.learner(tp.ResponseLearner, seed=seed, partial_labels=partial, **year.options)
    for week in range(WEEKS):
        deployment = learner.ask()
        risks.append(year.risk(deployment.theta, week))
        x, y = year.rows(deployment.theta, week)
        outcomes.append(y)
        if setting == "late" and week >= DELAY:
            learner.tell_outcomes(torch.arange(ROWS) + ROWS * (week - DELAY), outcomes[week - DELAY])
        learner.tell(deployment, (x, y * torch.nan if setting == "late" else y), steps=1)
        if learner.done or learner.ask().id > deployment.id:
            named |= {int(finding.name.split()[1]) for finding in learner.report().gamed}
            if looks and (learner.done or deployment.id + 1 in looks):
                models = torch.stack(
                    [deployment.theta, learner.best() if learner.done else learner.ask().theta]
                )
                bounds = zip(models, *learner.bounds(models), strict=True)
                intervals.append([(bool(a <= year.risk(t, week) <= b), float(b - a)) for t, a, b in bounds])
    final = year.risk(learner.best(), WEEKS)
    return {
        "total": sum(risks),
        "risks": risks,
        "lowest": min(*risks, final),
        "intervals": intervals,
        "named": sorted(named),
        "shifted": learner.report().shifted,
        "deployments": deployment.id + 1,
        "report": str(learner.report()),
    }


def main():
    parser = arguments(__doc__, "feedback")
    parser.add_argument("--tables", nargs="+", choices=["loans", "credit"], default=["loans", "credit"])
    options = seeds_to_compare(parser)
    problems, seeds = list(product(options.tables, SETTINGS, PEOPLE)), options.compared
    problems = [(table, people, setting) for table, setting, people in problems]
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    searched = run_cells(lowest_when_steady, product(options.tables, PEOPLE, seeds), options)
    learned = run_cells(ours, [(*problem, seed) for seed in seeds for problem in problems], options)

    rows, ratios, excess = [], [], []
    for table, people, setting in problems:
        rival = on_seeds(theirs[table, people, setting, options.seeds], seeds)
        runs = [learned[table, people, setting, seed] for seed in seeds]
        totals = np.array([rival["total"], [run["total"] for run in runs]])
        excess.append((totals[1] - totals[0]) / WEEKS)
        ratio = ""
        if people != "honest" and setting in ("selective", "late", "drift"):
            floors = (
                [searched[table, people, s] for s in seeds],
                rival["lowest"],
                [r["lowest"] for r in runs],
            )
            best, mine = (totals - WEEKS * np.min(floors, 0)).mean(1)
            ratios.append(best / mine)
            ratio = f"{best / mine:.1f}"
        looks = np.array([run["intervals"] for run in runs])  # (seed, look, model, covered and width)
        bounds = [f"{looks[..., 0].mean():.0%}", f"{np.median(looks[:, -1, 1, 1]):.3f}"]
        risks = [f"{totals[0].mean() / WEEKS:.4f}", mean_and_error(excess[-1], 4)]
        rows.append([f"{table}, {setting}, {people}", rival["name"], *risks, ratio, *bounds])
    header = [
        "setting",
        "best retraining",
        "its mean risk",
        "ours less that",
        "regret ratio",
        "covered",
        "last width",
    ]
    print_table(header, rows)
    print(f"Regret ratio: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")
    print(f"Our mean risk less the rival's is at most {np.max(np.mean(excess, 1)):+.4f}.")


if __name__ == "__main__":
    main()
