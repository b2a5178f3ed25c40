"""Two randomised trials, replayed: whom to treat, when only treating someone shows what it does for them."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import torch
from harness import FIRST_SEED, arguments, mean_and_error, print_table, run_cells, run_keyed
from sklearn.linear_model import LogisticRegression
from trials import WEEKS, data_file

import torchperf as tp
from torchperf.scenarios.strategic import Network, starting_loss

HISTORY, HELD_OUT = 3000, 0.3  # untreated rows, and the share of all people who only judge
TRIALS = {  # the column of the arm, its control and treatment, the good outcome, the cost, and a week's rows
    "hillstrom": ("segment", "No E-Mail", "Womens E-Mail", "visit", 0.045, 550),
    "turnout": ("messages", "Control", "Neighbors", "primary2006", 0.08, 1100),
}
TEST_WEEKS = (1, 2, 3, 5, 8, 12)  # the rival's grid
PENALTIES = (0.00001, 0.0001, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0)  # and its values of C
TREATED = (0.1, 0.25, 0.5, 0.75, 0.9)  # the shares that targeting by risk may treat


@cache
def people(name):
    """Features, whether each was treated, and label 1 for those who lack the good outcome."""
    arm, control, treatment, good, *_ = TRIALS[name]
    rows = pd.read_csv(data_file(f"{name}.csv.gz"))
    rows = rows[rows[arm].isin([control, treatment])]
    x = rows.drop(columns=[arm, good, "conversion", "spend", "history_segment"], errors="ignore")
    x = pd.get_dummies(x, drop_first=True).astype(float)
    x = x.assign(history=np.log(x["history"])) if "history" in x else x
    return (
        ((x - x.mean()) / x.std()).to_numpy(),
        (rows[arm] == treatment).to_numpy(),
        1.0 - rows[good].to_numpy(),
    )


class Replay:
    """A policy maps features to whom it treats. A row is used only if its arm is the one that is picked."""

    def __init__(self, name, seed):
        self.x, self.treated, self.y = people(name)
        *_, self.cost, self.rows = TRIALS[name]
        self.generator = np.random.default_rng(seed)
        control, treated = (
            self.generator.permutation(np.flatnonzero(self.treated == t)) for t in (False, True)
        )
        held = round(HELD_OUT * len(treated))
        count = min(len(treated) - held, len(control) - held - HISTORY)  # so that the arms count alike
        self.history = control[:HISTORY]
        self.held_out = np.concatenate([treated[count:], control[HISTORY + count :]])
        coming = self.generator.permutation(np.append(treated[:count], control[HISTORY : HISTORY + count]))
        self.weeks = coming[: 2 * WEEKS * self.rows].reshape(WEEKS, -1)

    def week(self, number, policy):
        own = self.weeks[number]
        return own[policy(self.x[own]) == self.treated[own]]

    def loss(self, policy):
        """By inverse propensities on the held-out people, with outcomes taken about their mean."""
        treated, y, picked = self.treated[self.held_out], self.y[self.held_out], policy(self.x[self.held_out])
        propensities = np.where(treated, treated.mean(), 1 - treated.mean())
        return y.mean() + ((picked == treated) * (y - y.mean()) / propensities + self.cost * picked).mean()


def ours(name, seed, exploration):
    """It starts from the model that is best for the history, which treats nobody."""
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    replay, losses = Replay(name, seed), []

    def sample(rows):
        return torch.tensor(replay.x[rows]).float(), torch.tensor(replay.y[rows]).float()

    def policy(theta):
        model = tp.with_theta(start, theta).model
        return lambda x: (model(torch.tensor(x).float())[:, 0] > 0).numpy()

    start = starting_loss(
        sample(replay.history), Network(), seed, None, lambda m: tp.losses.Intervention(m, replay.cost)
    )
    options = {"horizon": WEEKS, "samples_per_step": replay.rows, "seed": seed, "exploration": exploration}
    learner = tp.ResponseLearner(start, tp.Ball(4.0), base=sample(replay.history), **options)
    for week in range(WEEKS):
        losses.append(replay.loss(own := policy((deployment := learner.ask()).theta)))
        learner.tell(deployment, sample(replay.week(week, own)), steps=1)
    return [np.mean(losses), replay.loss(policy(learner.best()))]


def tested_then_uplift(replay, weeks, penalty):
    """A logistic model with an effect for each feature, refitted every week to all rows."""

    def terms(x, treated):
        return np.column_stack([x, 10 * treated, x * treated[:, None]])  # the mean effect is hardly penalised

    def policy(x):
        if model is None:
            return replay.generator.random(len(x)) < 0.5
        without, given = (model.predict_proba(terms(x, np.full(len(x), arm)))[:, 1] for arm in (0.0, 1.0))
        return without - given > replay.cost

    seen, losses, model = replay.history, [], None
    at_random = (replay.loss(lambda x: x[:, 0] < np.inf) + replay.loss(lambda x: x[:, 0] > np.inf)) / 2
    for week in range(WEEKS):
        losses.append(at_random if model is None else replay.loss(policy))
        seen = np.append(seen, replay.week(week, policy))
        if week + 1 >= weeks:
            model = LogisticRegression(C=penalty).fit(
                terms(replay.x[seen], replay.treated[seen]), replay.y[seen]
            )
    return [np.mean(losses), replay.loss(policy)]


def rivals(name, seed):
    """For each kind, the mean and the final loss at each of its settings."""
    replay = Replay(name, seed)
    risk = LogisticRegression().fit(replay.x[replay.history], replay.y[replay.history]).decision_function
    edges = [np.quantile(risk(replay.x), 1 - share) for share in TREATED]
    fixed = {
        "targeting by risk": [lambda x, edge=edge: risk(x) > edge for edge in edges],
        "treating everyone": [lambda x: x[:, 0] < np.inf],
        "treating nobody": [lambda x: x[:, 0] > np.inf],
    }
    uplift = [tested_then_uplift(Replay(name, seed), *each) for each in product(TEST_WEEKS, PENALTIES)]
    return {"a test, then an uplift model": uplift} | {
        k: [[replay.loss(p)] * 2 for p in own] for k, own in fixed.items()
    }


def main():
    parser = arguments(__doc__, "interventions")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="lower ones are for development")
    options = parser.parse_args()
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    theirs = run_cells(rivals, product(TRIALS, seeds), options)
    runs = run_keyed(ours, product(TRIALS, seeds, (0.1, 0.0)), options)
    for name in TRIALS:
        found = {}
        for kind in theirs[name, seeds[0]]:
            settings = np.array(
                [theirs[name, seed][kind] for seed in seeds]
            )  # (seed, setting, mean and final)
            found[kind] = settings[:, best := settings[..., 0].mean(0).argmin()]
            if "uplift" in kind:
                print(f"{name}: the best rival's weeks and C are {[*product(TEST_WEEKS, PENALTIES)][best]}.")
        for title, exploration in (("ours", 0.1), ("ours, without optimism", 0.0)):
            found[title] = np.array([runs[name, seed, exploration] for seed in seeds])
        rival = found["a test, then an uplift model"]
        rows += [
            [name, k, f"{v[:, 0].mean():.4f}", *(mean_and_error(d, 4) for d in (v - rival).T)]
            for k, v in found.items()
        ]
    print_table(["trial", "policy", "mean loss", "less the uplift model's", "final loss, less its"], rows)


if __name__ == "__main__":
    main()
