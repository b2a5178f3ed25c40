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

SUMMARY_FORMAT = ROWS_FORMAT = 1
ROWS_FILE = "rows.safetensors"
LARGEST_POPULATION = 20_000
_HELD_OUT = 0.3  # of the population, who never apply, and on whom every figure is measured
_RESTARTS, _STEPS = 2, 150  # of the search with the true response that regret is measured against
_REFITS, _REFIT_STEPS = 25, 50  # of the baselines that retrain, and their gradient steps for each new batch
_OUTPUTS = ("summary.json", "config.json", "regret.png", "moves.png", MODEL_FILE, ROWS_FILE, "tensorboard")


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


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Result]  # by the learner's class name, all measured against one optimum
    accuracies: dict[str, float | None]  # of each final classifier, after gaming
    report: Report


class Training:
    """Building one checks the job and fits the starting model. Nothing is written before `run`."""

    def __init__(
        self, rows: Rows, preprocessing: Preprocessing, job: Job, groups: Groups, first: Choice | None = None
    ) -> None:
        self.job, self.preprocessing, self._groups, outcome = (
            job,
            preprocessing,
            groups,
            preprocessing.outcome,
        )
        device, movable = resolve_device(job.device), preprocessing.movable(job.movable)
        job.policy.check(outcome.task)
        rows.check_trainable(outcome)
        self.movable = [preprocessing.features[index] for index in movable]
        everyone = tuple(part.to(device) for part in (rows.x, rows.y, torch.arange(len(rows.y))))
        (*known, _), (*others, self._places) = split(everyone, job.seed, LARGEST_POPULATION)
        history, people = tuple(known), tuple(others)
        self._first = first = first or self._first_model(history)
        device = resolve_device(job.device, len(get_theta(first.network)))  # "auto" depends on the network
        history, people = (tuple(part.to(device) for part in z) for z in (history, people))
        first.network.to(device)
        self._arguments, self.notes = (rows, preprocessing, job, groups, first), first.notes
        if outcome.task == "binary":
            self.notes = self.notes + job.policy.notes(first.network(history[0]).detach(), history[1])
        loss, cutoff = judging_loss(first.network, outcome.task, job.policy), job.policy.threshold
        category, present = next(iter(preprocessing.categories), ()), preprocessing.has_amounts(people[0])
        columns = Columns(movable, _units(rows.x, preprocessing), category, present)
        habits = replace(POPULATIONS[job.population], whole=True)
        world = population_of(loss, history, people, columns, job.gaming, habits, cutoff, job.seed)
        self.world = HeldOut(world, math.ceil(_HELD_OUT * len(people[0])))
        environment = slowed(self.world, self.world.applicants.population, habits, job.samples_per_step)
        self.problem = Scenario(
            loss, Ball(first.radius), environment, job.horizon, job.samples_per_step, {"base": history}
        )
        # The learner is told nothing of who games, what they move, or how.
        response = BestResponse(wants=job.gaming.wants, cutoff=cutoff, gaps=preprocessing.gaps)
        self._learner = self.problem.learner(
            ResponseLearner,
            response=response,
            effort=job.effort,
            seed=job.seed,
            max_deployments=job.max_deployments,
            supported_norm=first.supported_norm,
        )

    def _first_model(self, history: Sample) -> Choice:
        job, network = self.job, self.job.network
        if isinstance(network, Network):
            fitted = starting_loss(history, network, job.seed).get_submodule("model")
            return Choice(fitted, Architecture(network.hidden, network.activation), network.radius, [])
        return choose(history, self.preprocessing, network, job.policy, job.seed, job.model)

    def run(self, out: Path, notes: Sequence[str] = ()) -> Comparison:
        """The `notes`, on how the table was read, are kept for the report."""
        environment, names = self.problem.environment, self.preprocessing.features
        resolved = {
            "movable": self.movable,
            "network": asdict(self._first.architecture) | {"radius": self._first.radius},
        }
        _write_json(out / "config.json", {"format": SUMMARY_FORMAT, **asdict(self.job), **resolved})
        results = self._compare(out)
        lowest = min(result.optimal_risk for result in results.values() if result.optimal_risk is not None)
        comparison = Comparison(
            {name: replace(result, optimal_risk=lowest) for name, result in results.items()},
            {name: environment.metrics(r.theta).get("accuracy/after_gaming") for name, r in results.items()},
            self._learner.report(names),
        )
        for result in comparison.results.values():
            total = result.regret_curve()[np.cumsum(result.steps) - 1].tolist()
            excess = [risk - lowest for risk in result.risks or ()]
            restate_regret(result.logdir or out, result.steps, excess, total)
        save_regret_figure(
            comparison.results, self.job.policy.risk_name(self.preprocessing.outcome.task), out / "regret.png"
        )
        final = results[ResponseLearner.__name__].theta
        self._draw_moves(final, out / "moves.png")
        self._keep_rows(final, comparison.report, notes, out / ROWS_FILE)
        _write_json(out / "summary.json", self._summary(comparison))
        return comparison

    def run_baselines(
        self, start: Tensor, optimal_risk: float, out: Path, *, progress: bool
    ) -> dict[str, Result]:
        problem, seed = replace(self.problem, loss=with_theta(self.problem.loss, start)), self.job.seed
        every = max(1, problem.horizon // _REFITS)
        baselines = [
            # Adam suits any scale of loss.
            problem.learner(RGD, optimizer="adam", step_size=0.03, decay=None, seed=seed),
            problem.learner(RRM, every=max(4, every), seed=seed),
            problem.learner(NeverRetrain, seed=seed),
            problem.learner(CumulativeRRM, every=every, fit_steps=min(200, _REFIT_STEPS * every), seed=seed),
        ]
        return {
            type(each).__name__: run(
                each, self._afresh(), optimal_risk=optimal_risk, progress=progress, **self._logging(out, each)
            )
            for each in baselines
        }

    def _compare(self, out: Path) -> dict[str, Result]:
        """The learner gains little from a second thread, so the baselines get a process of their own."""
        problem, threads = self.problem, torch.get_num_threads()
        start = get_theta(problem.loss)
        apart = threads > 1 and start.is_cpu
        with ExitStack() as stack:
            if apart:
                stack.callback((worker := Worker()).stop)
                worker.pool.submit(_set_threads, threads // 2)
                stack.enter_context(torch_threads(threads - threads // 2))
            best = self.world.optimum(problem.space, restarts=_RESTARTS, steps=_STEPS)
            optimal_risk = problem.environment.risk(best)
            task = (start, optimal_risk, out)
            if apart:
                others = worker.pool.submit(_run_baselines, pickle.dumps((self._arguments, task)))
            ours = run(
                self._learner,
                self._afresh(),
                optimal_risk=optimal_risk,
                **self._logging(out, self._learner),
            )
            network = with_theta(problem.loss, ours.theta).get_submodule("model")
            built, cutoff = self._first.architecture, self.job.policy.probability
            TableModel(network, built.activation, self.preprocessing, cutoff, None, built.numbers).save(
                out / MODEL_FILE
            )
            theirs = pickle.loads(others.result()) if apart else self.run_baselines(*task, progress=True)
        return {type(self._learner).__name__: ours, **theirs}

    def _afresh(self) -> Any:
        """The environment, in which nobody has yet heard of any model."""
        if isinstance(environment := self.problem.environment, Gradual):
            environment.reset()
        return environment

    def _draw_moves(self, final: Tensor, path: Path) -> None:
        world, target = self.world.judged, self.preprocessing.target
        x, y = (part.numpy(force=True) for part in world.population[:2])
        groups = {f"{target} = {name}": y == label for label, name in enumerate(self.preprocessing.classes)}
        groups = groups or {f"low {target}": y <= np.median(y), f"high {target}": y > np.median(y)}
        models = {"the first model": get_theta(self.problem.loss), "torchperf's final model": final}
        after = {name: world.respond(theta)[0].numpy(force=True) for name, theta in models.items()}
        shown = {name: members for name, members in groups.items() if members.sum() >= CROWD}
        save_moves_figure(x, after, shown, self.preprocessing.features, path)

    def _keep_rows(self, theta: Tensor, report: Report, notes: Sequence[str], path: Path) -> None:
        """What `torchperf report` shows: the held-out people, before and after the final model."""
        world = self.world.judged
        places = self._places[: len(world.population[0])].cpu()
        kept = {
            "format": ROWS_FORMAT,
            "before": world.population,
            "after": world.respond(theta),
            "groups": {name: (values, codes[places]) for name, (values, codes) in self._groups.items()},
            "notes": list(notes),
            "shifted": report.shifted,
            "signs": report.evidence,
            "conduct": report.conduct if report.share else "",
        }
        with writing(path):
            write_whole(path, pack(kept))

    def _logging(self, out: Path, learner: Learner) -> dict[str, Any]:
        name = snake_case(type(learner).__name__)
        columns = {"learner": name, "scenario": self.job.scenario, "seed": self.job.seed}
        return {
            "logdir": out / "tensorboard" / name,
            "hparams": columns,
            "feature_names": self.preprocessing.features,
        }

    def _summary(self, comparison: Comparison) -> dict[str, Any]:
        runs = [
            {
                "scenario": self.job.scenario,
                "learner": snake_case(name),
                "seed": self.job.seed,
                "regret": result.regret,
                "final_risk": result.final_risk,
                "deployments": result.deployments,
                "optimal_risk": result.optimal_risk,
                "accuracy": comparison.accuracies[name],
                "seconds": result.seconds,
            }
            for name, result in comparison.results.items()
        ]
        report = asdict(comparison.report)
        response = {
            key: report[key] for key in ("findings", "confidence", "fits", "share", "habits", "signs")
        }
        response["pile_up"] = comparison.report.pile_up
        return {"format": SUMMARY_FORMAT, "runs": runs, "response": response}


def _units(x: Tensor, preprocessing: Preprocessing) -> OwnUnits:
    """An indicator is its own unit."""
    rules = map(preprocessing.numeric.get, range(x.shape[1]))
    return OwnUnits(
        x, *zip(*((r.mean, r.scale, r.log) if r else (0.0, 1.0, False) for r in rules), strict=True)
    )


def _set_threads(count: int) -> None:
    """In a worker of ours, which imports this module meanwhile."""
    torch.set_num_threads(count)


def _run_baselines(message: bytes) -> bytes:
    """In a worker of ours. As bytes, because torch would pass tensors through shared memory."""
    arguments, task = pickle.loads(message)
    return pickle.dumps(Training(*arguments).run_baselines(*task, progress=False))


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in _OUTPUTS)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with writing(path, "Choose another --out."):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, content, indent=2)
