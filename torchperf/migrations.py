"""Opening what earlier releases stored. Each function brings plain values up to the present format."""

import importlib
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.errors import InputError

STATE_FORMAT, FITTED_FORMAT, MOVE_FORMAT = 7, 6, 2

_AIMS = ["climb", "rumour", "near", "cutoff", "choice"]
_HABITS = "idle dispersion scatter near room focus curvature rumour step noise lag threshold".split()  # noqa: SIM905
_CORNERS: dict[str, dict[str, float]] = {  # each of the five old response models, in the one family
    "climb": {},
    "rumour": {"rumour": 1.0},
    "near": {"near": 1.0},
    "cutoff": {"step": 1.0, "curvature": 0.5},
    "choice": {"scatter": 0.6, "room": 1.0, "step": 0.0},
}
_PICKLED = {  # the modules of `responses` that old pickles name, and where their classes are now
    ("best", "models.best"): {"BestResponse": "responses.stages.move", "Choice": "responses.stages.choice"},
    ("habits", "models.habits"): {"Habits": "responses.stages.habits"},
    ("legal", "models.legal"): {"LegalValues": "responses.stages.legal"},
    ("models", "sways"): {},
    ("sways.modules",): {
        "Chain": "responses.stages.chain",
        "Outcome": "responses.stages.outcome",
        "Participation": "responses.stages.participation",
        "Still": "migrations",
    },
}


def learner_state(state: Mapping[str, Any], attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """Upgrade a learner's state, given the `attributes` of the learner that loads it.

    Up to format 6, a `ResponseLearner` had another fit. It makes a new one from the stored batches.
    """
    version = _checked_format(state, STATE_FORMAT, "This state")
    if version == 1:
        state = {"held": None, "staying": False, "slope": attributes.get("_slope"), **state}
    if version < 7:
        state = {"safest": None, **state}
    if version == STATE_FORMAT or state.get("learner") != "ResponseLearner":
        return state
    if version < 3:
        state = {
            **state,
            "breach": None,
            "warned": ("misfit",) if state.get("misfits") else (),
            "times": _times_of(state),
        }
    return {"aside": (), "suspect": None, **state, "posterior": None}


def _times_of(state: Mapping[str, Any]) -> tuple[tuple[int, int, int], ...]:
    """Estimate each batch's time, which formats 1 and 2 lack, by sharing out the total by their rows."""
    rows = np.cumsum([0, *(len(z[0]) for _, z in state.get("batches", ())[1:])])
    spare = state.get("elapsed", 0) - len(rows) + 1
    ends = [index + round(spare * int(count) / max(1, int(rows[-1]))) for index, count in enumerate(rows)]
    return tuple((index, start, end) for index, (start, end) in enumerate(pairwise(ends)))


def campaign_from_format_1(body: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a format 1 campaign, whose deployments held one batch each and moved numbers by default."""

    def telling(entry: dict[str, Any], told: dict[str, Any]) -> dict[str, Any]:
        loss, risk = told["findings"]["observed"], told["findings"]["deployed"]
        risk = risk | {"lower": min(risk["lower"], loss), "upper": max(risk["upper"], loss)}
        observed = {entry["number"]: {"outcomes": told["rows"], "loss": loss, "risk": risk}}
        return told | {"deployment": entry["number"], "steps": entry["steps"], "observed": observed}

    deployments, undone = [], []
    journal: list[dict[str, Any]] = []
    for entry in body["deployments"]:
        deployments.append(entry | {"after": len(journal)})
        journal += [telling(entry, entry["told"])] if entry["told"] else []
        undone += [telling(entry, told) for told in entry["undone"]]
    numeric = [column["name"] for column in body["preprocessing"]["columns"] if column["kind"] == "numeric"]
    settings = body["settings"] | {"movable": body["settings"]["movable"] or numeric}
    return body | {"settings": settings, "deployments": deployments, "journal": journal, "undone": undone}


def upgrade_move(state_dict: dict[str, Any], prefix: str) -> None:
    """Upgrade in place what a fitted `BestResponse` stored up to commit 143a7ae, which had no format."""
    key = f"{prefix}fitted_"
    if key + "format" in state_dict:
        _checked_format({"format": int(state_dict[key + "format"])}, MOVE_FORMAT, "This response")
    if key + "crowd" not in state_dict:
        return
    aim, idle, dispersion, threshold, *labels = state_dict[key + "habits"].tolist()
    step, _, lag = state_dict.pop(key + "further_habits", torch.zeros(3, device="cpu")).tolist()
    old = {"idle": idle, "dispersion": dispersion, "threshold": threshold, "step": step, "lag": lag}
    habits = _habits({"aim": _AIMS[int(aim)], **old})
    crowd, mobility = state_dict.pop(key + "crowd").cpu(), state_dict[f"{prefix}mobility"]
    centre, spread = crowd.mean(0), crowd.std(0).where(crowd.std(0) > 0, 1.0)
    state_dict[f"{prefix}mobility"] = mobility * _mobility_factor(_AIMS[int(aim)], spread).to(mobility)
    state_dict[key + "habits"] = torch.tensor([*habits.values()], dtype=torch.float64, device="cpu")
    state_dict[key + "wanted"] = crowd.new_zeros(0)
    state_dict[key + "labels"] = crowd.new_tensor(labels)
    state_dict[key + "extent"] = torch.stack([crowd.amin(0), centre, crowd.amax(0)])
    if (rates := state_dict.pop(key + "improvement", None)) is not None:  # after two curves of ten terms
        fitted = {"centre": centre, "spread": spread, "cutoff": crowd.new_zeros(())}
        psi = pad(rates.flatten(), (2 * (10 + len(centre)), 0))
        state_dict[f"{prefix}outcome._extra_state"] = {"format": 2, "psi": psi, **fitted}


def pickled_move(state: dict[str, Any], defaults: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Split the attributes of a pickled `BestResponse` into present ones, and an old `state_dict` to load."""
    if "extent" in state:
        return state, {}
    stored, kept = {}, {name: state[name] for name in state.keys() & defaults.keys() - {"habits", "legal"}}
    if state.get("legal"):
        old = {"step": 0.0, "lag": 0.0} | vars(state["habits"])
        lists = {
            "habits": [
                _AIMS.index(old["aim"]),
                old["idle"],
                old["dispersion"],
                old["threshold"],
                *state["labels"],
            ],
            "further_habits": [old["step"], 0.0, old["lag"]],
        }
        own = {name: torch.tensor(each, dtype=torch.float64, device="cpu") for name, each in lists.items()}
        own |= {name: state[name] for name in ("crowd", "improvement") if state.get(name) is not None}
        stored = {f"fitted_{name}": tensor for name, tensor in (own | state["legal"].tensors()).items()}
        stored["mobility"] = state["_parameters"]["mobility"].detach()
    return {name: own for name, own in defaults.items() if name not in state["_parameters"]} | kept, stored


def _habits(old: Mapping[str, Any]) -> dict[str, float]:
    kept = {name: old.get(name, 0.0) for name in ("idle", "dispersion", "threshold", "step", "lag")}
    return dict.fromkeys(_HABITS, 0.0) | kept | _CORNERS[old["aim"]]


def _mobility_factor(aim: str, spread: Tensor) -> Tensor:
    """Convert the mobility of a choice, once measured in quantiles, by a factor that keeps moves as long."""
    return 1.8 * spread.square() if aim == "choice" else torch.ones_like(spread)


class Still(nn.Module):
    """Stand in for the stage that a pickled `Chain` held where nobody moved."""


def pickled_chain(state: dict[str, Any]) -> dict[str, Any]:
    """Upgrade the attributes of a pickled `Chain` that held its later stages in one list."""
    if "_sways" not in (children := state["_modules"]):
        return state
    stages = {
        "moving": None if isinstance(children["moving"], Still) else children["moving"],
        "outcome": None,
        "participation": None,
    }
    for each in children["_sways"]:
        stages["participation" if hasattr(each, "by") else "outcome"] = each
    return state | {"_modules": stages}


def upgrade_chain(state_dict: dict[str, Any], prefix: str, children: Sequence[str]) -> None:
    """Rename in place the later stages of a `Chain`, which were numbered."""
    for index, name in enumerate(name for name in children if name != "moving"):
        if (old := f"{prefix}_sways.{index}._extra_state") in state_dict:
            state_dict[f"{prefix}{name}._extra_state"] = state_dict.pop(old)


def add_pickled_paths() -> None:
    """Let pickles find classes in the modules that used to hold them."""
    for paths, homes in _PICKLED.items():
        for path in paths:
            module = sys.modules[f"torchperf.responses.{path}"] = ModuleType(f"torchperf.responses.{path}")
            for name, home in homes.items():
                setattr(module, name, getattr(importlib.import_module(f"torchperf.{home}"), name))


def fitted_state(state: Mapping[str, Any], nearest_kinds: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """Upgrade the state of a fitted response. Up to format 4, real rows stand in for people's latest ones.

    Up to format 5, people have no distance, so they keep their whole residual under every model.
    `nearest_kinds` maps (n, 2) uniform draws to the kinds of people whose effort is most like theirs.
    """
    if _checked_format(state, FITTED_FORMAT, "This fitted response") == FITTED_FORMAT:
        return dict(state)
    state = _fitted_format_4(state, nearest_kinds) if state["format"] < 4 else state
    upgraded = {**state, "format": FITTED_FORMAT}
    for name in ("people", "ensemble"):
        z, observed, traits = state[name]
        latest, distance = observed[3:] or observed[:1], torch.zeros_like(z[0][:, :1])
        upgraded[name] = (z, (*observed[:3], *latest), traits and (*traits, distance))
    return upgraded


def _fitted_format_4(state: Mapping[str, Any], nearest_kinds: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """Upgrade a fitted response to format 4. Earlier ones held nobody out, and had no weights."""
    report, members = {name: own for name, own in state["report"].items() if name != "suggestion"}, 11
    z, *parts = state["ensemble"]
    size, features = len(z[0]) // members, z[0].shape[1]
    deviations = dict.fromkeys(["move", "outcome", "presence"], z[0].new_zeros(members, 1).cpu())
    if parts[0] and any(finding["feature"] is not None for finding in report["findings"]):
        y = z[1].cpu().reshape(len(z[1]), -1)[:size, 0]
        mobility = parts[0][2].cpu()[:, :features].unflatten(0, (members, size))
        groups = [y == label for label in state["labels"]] or [y.isfinite()]
        means = torch.stack([mobility[:, own].mean(1).nan_to_num() for own in groups], 1)
        means = means * _mobility_factor((report["habits"] or {}).get("aim", ""), z[0].cpu().std(0))
        deviations["move"] = pad((means - means[0]).flatten(1), (0, len(_HABITS)))
    first = [tuple(each[:size].repeat_interleave(members, 0) for each in part) for part in state["ensemble"]]
    people = _people(state["people"], report, 1, nearest_kinds)
    return {
        "shape": state.get("shape", ()),
        "people": people if any(state["people"][1:]) else (*people[:2], ()),
        "trained": len(people[0][0]),
        "ensemble": _people(first, report, members, nearest_kinds),
        "deviations": deviations,
        "error": state["relative_error"],
        "models": 1,
        "report": report | {"habits": report["habits"] and _habits(report["habits"])},
        **{name: state[name] for name in ("seed", "guessed_share", "metrics")},
    }


def _people(
    old: Sequence[Any], report: Mapping[str, Any], members: int, nearest_kinds: Callable[[Tensor], Tensor]
) -> tuple[Any, ...]:
    """Upgrade stored people: their rows, the move's anchors and, from format 3, the later stages' terms."""
    (x, y, *_), anchors, leanings = old[0], old[1], old[2] if len(old) > 2 else ()
    places, ones, seen = torch.arange(len(x), device=x.device), x.new_ones(len(x)), x
    kind = 0 * places
    stop = math.nan * ones
    residual = 0 * x
    offsets = 0 * ones[:, None]
    own = ones
    weight = ones
    if anchors:
        seen, draws, traits, residual, scale, added = anchors
        kind, habits = nearest_kinds(draws), report["habits"] or {}
        if any(finding["feature"] is None for finding in report["findings"]) or not report["findings"]:
            offsets, weight = added / scale[:, None], scale  # of a user's own response
        elif habits.get("aim") == "cutoff":
            sign = 1 if 2 * report["scores"]["accepted"] < len(report["scores"]["after"]) else -1
            stop = sign * traits[:, x.shape[1] :].sum(1)
        else:
            own = scale  # which undid any improvement
    labels = torch.stack([own, 1 - own], 1)
    if leanings:
        _, base, outcome, _, _, _, scale, added = leanings
        if outcome.shape[1]:
            chances = torch.stack([1 - base, base], 1) + added / scale[:, None]
            labels = chances.flip(1).where(y.reshape(-1, 1) > 0.5, chances)
        weight = weight * scale
    zeros = 0 * ones[:, None]
    traits = (kind, places % members, stop, residual, offsets, labels, weight, zeros, zeros)
    return old[0], (seen, ones, 0 * places), traits


def _checked_format(state: Mapping[str, Any], latest: int, name: str) -> int:
    if (found := state.get("format")) not in range(1, latest + 1):
        raise InputError(f"{name} has format {found!r}; this release reads up to {latest}.")
    return state["format"]
