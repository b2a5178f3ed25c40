"""The main job: train on a table against simulated gaming, beside the baselines, into a run folder."""

import math
import pickle
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchperf.baselines import RGD, RRM, CumulativeRRM, NeverRetrain
from torchperf.core.devices import resolve_device
from torchperf.core.samples import Sample
from torchperf.environments import Gradual, HeldOut
from torchperf.environments.units import OwnUnits
from torchperf.evaluation import get_theta, with_theta
from torchperf.learners.base import Learner
from torchperf.learners.response.learner import ResponseLearner
from torchperf.responses import BestResponse
from torchperf.responses.report import Report
from torchperf.running.monitor import restate_regret
from torchperf.running.processes import Worker, torch_threads
from torchperf.running.result import Result
from torchperf.running.runner import run
from torchperf.running.sweeps.folder import CONFIG_FILE, FORMAT, SUMMARY_FILE
from torchperf.scenarios.habits import POPULATIONS, PopulationName
from torchperf.scenarios.populations import Columns, population_of, slowed
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import Gaming, Network, split, starting_loss
from torchperf.spaces import Ball
from torchperf.storage.files import MODEL_FILE, write_json, write_whole, writing
from torchperf.storage.packing import pack
from torchperf.storage.text import snake_case
from torchperf.tables.features.anonymity import CROWD
from torchperf.tables.features.groups import Groups
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.preprocessing import Preprocessing, Rows
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.networks import Architecture
from torchperf.tables.models.quality import judging_loss
from torchperf.tables.models.selection import Choice, Stated, choose
from torchperf.tables.trials.figures import save_moves_figure, save_regret_figure

ROWS_FILE, ROWS_FORMAT = "rows.safetensors", 1
OURS = "response_learner"
LARGEST_POPULATION = 20_000
_HELD_OUT = 0.3  # of the population, who never apply, and on whom every figure is measured
_RESTARTS, _STEPS = 2, 150  # of the search with the true response that regret is measured against
_REFITS, _REFIT_STEPS = 25, 50  # of the baselines that retrain, and their gradient steps for each new batch
_RRM_WAITS = (4, 20)  # the fewest and the most time steps between its refits
_MEASURES = ("regret", "final_risk", "deployments", "optimal_risk", "seconds")  # of each run, in the summary
_REPORTED = ("findings", "confidence", "fits", "share", "habits", "signs")  # of the learner's report, there
_OUTPUTS = (SUMMARY_FILE, CONFIG_FILE, "regret.png", "moves.png", MODEL_FILE, ROWS_FILE, "tensorboard")


@dataclass(frozen=True)
class Job:
    scenario: str
    gaming: Gaming
    movable: Sequence[str] | None = None  # None: every numeric column
    network: Network | Stated = field(default_factory=Stated)  # fixed, or chosen on the history
    horizon: int = 500
    samples_per_step: int = 256
    effort: float = 1.0
    seed: int = 0
    device: str = "auto"
    population: PopulationName = "exact"
    policy: Policy = field(default_factory=Policy)
    max_deployments: int | None = None  # of our learner
    model: str | None = None  # module:Class, in place of the perceptron


class Training:
    """Check a job and fit its starting model. Nothing is written before `run`."""

    def __init__(self, rows: Rows, rules: Preprocessing, job: Job, groups: Groups) -> None:
        self.job, self.rules, self._groups = job, rules, groups
        device, movable, task = resolve_device(job.device), rules.movable(job.movable), rules.outcome.task
        job.policy.check(task)
        rows.check_trainable(rules.outcome)
        self.movable = [rules.features[index] for index in movable]
        everyone = tuple(part.to(device) for part in (rows.x, rows.y, torch.arange(len(rows.y))))
        (*known, _), (*others, self._places) = split(everyone, job.seed, LARGEST_POPULATION)
        self._first = first = self._first_model(tuple(known))
        device = resolve_device(job.device, len(get_theta(first.network)))  # "auto" depends on the network
        history, people = (tuple(part.to(device) for part in z) for z in (known, others))
        first.network.to(device)
        self.notes = [*rows.notes, *first.notes]
        if task == "binary":
            self.notes += job.policy.notes(first.network(history[0]).detach(), history[1])
        loss, cutoff = judging_loss(first.network, task, job.policy), job.policy.threshold
        category, present = next(iter(rules.categories), ()), rules.has_amounts(people[0])
        columns = Columns(movable, _units(rows.x, rules), category, present)
        habits = replace(POPULATIONS[job.population], whole=True)
        world = population_of(loss, history, people, columns, job.gaming, habits, cutoff, job.seed)
        self.world = HeldOut(world, math.ceil(_HELD_OUT * len(people[0])))
        environment = slowed(self.world, self.world.applicants.population, habits, job.samples_per_step)
        self.problem = Scenario(
            loss, Ball(first.radius), environment, job.horizon, job.samples_per_step, {"base": history}
        )
        # The learner is told nothing of who games, what they move, or how.
        self._learner = self.problem.learner(
            ResponseLearner,
            response=BestResponse(wants=job.gaming.wants, cutoff=cutoff, gaps=rules.gaps),
            effort=job.effort,
            seed=job.seed,
            max_deployments=job.max_deployments,
            supported_norm=first.supported_norm,
        )
        self._learner.watch_columns(rules.watched, rules.in_own_units)

    def _first_model(self, history: Sample) -> Choice:
        job, network = self.job, self.job.network
        if isinstance(network, Network):
            fitted = starting_loss(history, network, job.seed).get_submodule("model")
            return Choice(fitted, Architecture(network.hidden, network.activation), network.radius, [])
        return choose(history, self.rules, network, job.policy, job.seed, job.model)

    def run(self, out: Path, notes: Sequence[str]) -> tuple[list[dict[str, Any]], Report]:
        """Fill the folder `out`, and give the runs of its summary and the learner's report.

        The `notes`, on how the table was read, are kept for the page.
        """
        network = asdict(self._first.architecture) | {"radius": self._first.radius}
        _write_json(out / CONFIG_FILE, asdict(self.job) | {"movable": self.movable, "network": network})
        results = self._compare(out)
        lowest = min(result.optimal_risk for result in results.values() if result.optimal_risk is not None)
        results = {name: replace(result, optimal_risk=lowest) for name, result in results.items()}
        for result in results.values():
            total = result.regret_curve()[np.cumsum(result.steps) - 1].tolist()
            excess = [risk - lowest for risk in result.risks or ()]
            restate_regret(result.logdir or out, result.steps, excess, total)
        save_regret_figure(results, self.job.policy.risk_name(self.rules.outcome.task), out / "regret.png")
        report = self._learner.report(self.rules.features)
        after = self.world.judged.respond(results[OURS].theta)
        self._draw_moves(after[0], out / "moves.png")
        self._keep_rows(after, report, notes, out / ROWS_FILE)
        runs = [
            self._hparams(name)
            | {key: getattr(result, key) for key in _MEASURES}
            | {"accuracy": self.problem.environment.metrics(result.theta).get("accuracy/after_gaming")}
            for name, result in results.items()
        ]
        response = {key: value for key, value in asdict(report).items() if key in _REPORTED}
        _write_json(out / SUMMARY_FILE, {"runs": runs, "response": response | {"pile_up": report.pile_up}})
        return runs, report

    def baselines(self) -> list[Learner]:
        """Build what people do today. Adam suits any scale of loss."""
        problem, seed, every = self.problem, self.job.seed, max(1, self.job.horizon // _REFITS)
        return [
            problem.learner(RGD, optimizer="adam", step_size=0.03, decay=None, seed=seed),
            problem.learner(RRM, every=int(np.clip(every, *_RRM_WAITS)), seed=seed),
            problem.learner(NeverRetrain, seed=seed),
            problem.learner(CumulativeRRM, every=every, fit_steps=min(200, _REFIT_STEPS * every), seed=seed),
        ]

    def run_baselines(self, optimal_risk: float, out: Path, progress: bool) -> dict[str, Result]:
        return dict(self._run(each, optimal_risk, out, progress) for each in self.baselines())

    def _compare(self, out: Path) -> dict[str, Result]:
        """Run every learner. Ours gains little from a second thread, so the baselines get a process."""
        problem, threads = self.problem, torch.get_num_threads()
        apart = threads > 1 and get_theta(problem.loss).is_cpu
        with ExitStack() as stack:
            if apart:
                stack.callback((worker := Worker()).stop)
                worker.pool.submit(_set_threads, threads // 2)
                stack.enter_context(torch_threads(threads - threads // 2))
            best = self.world.optimum(problem.space, restarts=_RESTARTS, steps=_STEPS)
            optimal_risk = problem.environment.risk(best)
            if apart:
                others = worker.pool.submit(_run_baselines, pickle.dumps((self, optimal_risk, out)))
            _, ours = self._run(self._learner, optimal_risk, out, True)
            network = with_theta(problem.loss, ours.theta).get_submodule("model")
            built, cutoff = self._first.architecture, self.job.policy.probability
            model = TableModel(network, built.activation, self.rules, cutoff, numbers=built.numbers)
            model.save(out / MODEL_FILE)
            theirs = pickle.loads(others.result()) if apart else self.run_baselines(optimal_risk, out, True)
        return {OURS: ours, **theirs}

    def _run(self, learner: Learner, optimal_risk: float, out: Path, progress: bool) -> tuple[str, Result]:
        """Run a learner among people who have not yet heard of any model, and give its name too."""
        if isinstance(environment := self.problem.environment, Gradual):
            environment.reset()
        name = snake_case(type(learner).__name__)
        return name, run(
            learner,
            environment,
            logdir=out / "tensorboard" / name,
            optimal_risk=optimal_risk,
            progress=progress,
            feature_names=self.rules.features,
            hparams=self._hparams(name),
        )

    def _hparams(self, learner: str) -> dict[str, Any]:
        return {"learner": learner, "scenario": self.job.scenario, "seed": self.job.seed}

    def _draw_moves(self, final: Tensor, path: Path) -> None:
        world, target = self.world.judged, self.rules.target
        first = world.respond(get_theta(self.problem.loss))[0]
        x, y, *after = (part.numpy(force=True) for part in (*world.population[:2], first, final))
        groups = {f"{target} = {name}": y == label for label, name in enumerate(self.rules.classes)}
        groups = groups or {f"low {target}": y <= np.median(y), f"high {target}": y > np.median(y)}
        shown = {name: members for name, members in groups.items() if members.sum() >= CROWD}
        models = {"the first model": after[0], "torchperf's final model": after[1]}
        save_moves_figure(x, models, shown, self.rules.features, path)

    def _keep_rows(self, after: Sample, report: Report, notes: Sequence[str], path: Path) -> None:
        """Store what `torchperf report` shows: the held-out people, before and `after` the final model."""
        places = self._places[: len(after[0])].cpu()
        kept = {
            "format": ROWS_FORMAT,
            "before": self.world.judged.population,
            "after": after,
            "groups": {name: (values, codes[places]) for name, (values, codes) in self._groups.items()},
            "notes": list(notes),
            "shifted": report.shifted,
            "signs": report.evidence,
            "conduct": report.conduct if report.share else "",
        }
        with writing(path):
            write_whole(path, pack(kept))


def _units(x: Tensor, preprocessing: Preprocessing) -> OwnUnits:
    """Build the features' units in the table. An indicator is its own unit."""
    rules = map(preprocessing.numeric.get, range(x.shape[1]))
    return OwnUnits(
        x, *zip(*((r.mean, r.scale, r.log) if r else (0.0, 1.0, False) for r in rules), strict=True)
    )


def _set_threads(count: int) -> None:
    """Set the number of torch's threads in a worker of ours, which imports this module meanwhile."""
    torch.set_num_threads(count)


def _run_baselines(message: bytes) -> bytes:
    """Run the baselines in a worker. It passes bytes, as torch would send tensors through shared memory."""
    training, optimal_risk, out = pickle.loads(message)
    return pickle.dumps(training.run_baselines(optimal_risk, out, False))


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in _OUTPUTS)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with writing(path, "Choose another --out."):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, {"format": FORMAT, **content}, indent=2)
