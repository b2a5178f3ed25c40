"""What an audit can add where it has the models: each version's rows are scored under the others."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.responses import BestResponse
from torchperf.responses.fitted import fit_response
from torchperf.responses.logs.models import entry_under
from torchperf.responses.signs.verdict import Sign
from torchperf.responses.signs.versions import advantage
from torchperf.tables.features.logs import Logs, are_chances
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.findings import Gamed
from torchperf.tables.io.cells import fold, spelled
from torchperf.tables.io.table import Table, label_in
from torchperf.tables.models.own_network import Builder
from torchperf.tables.reviews.black_box import BlackBox, FrameScorer, inputs_for
from torchperf.tables.reviews.decisions import log_odds

_AGREES = 0.9  # the least rank correlation of a model with the scores that were logged for it
_LATEST, _FITTED = 12, 4  # the most versions that are compared, and that a response is fitted to
_ROWS, _FEWEST_ROWS = 3000, 100  # of each
_APART = 1e7  # in a key, between the patterns of a column's indicators, which no standardised amount bridges


@dataclass(frozen=True)
class Versions:
    """The versions in the logs that have a model, in time order. `rows` are places in the `frame`."""

    frame: pd.DataFrame
    history: np.ndarray
    rows: list[np.ndarray]
    margins: list[FrameScorer]  # in log-odds, if the model gives probabilities
    notes: list[str]

    @classmethod
    def of(
        cls,
        models: Mapping[Any, Any] | None,
        network: Builder | None,
        table: Table,
        roles: Roles,
        logs: Logs,
        sample: np.ndarray,
        logged: np.ndarray,
    ) -> "Versions":
        """Pair models with versions. `table` holds the logs' `sample`, whose margins are `logged`."""
        if not isinstance(models, Mapping | None):
            raise InputError("models must map each version to its model, as in {'v1': first, 'v2': second}.")
        given = {fold(spelled(name)): model for name, model in (models or {}).items()}
        given = dict.fromkeys([""], *given.values()) if logs.names == [""] and len(given) == 1 else given
        if unknown := [name for name in given if name not in logs.names]:
            listed = ", ".join(logs.names[:20])
            known = f"The versions are {listed}" if any(logs.names) else "Name the --version"
            raise InputError(f"There is a model for the version {unknown[0]!r}, but no row. {known}.")
        boxes = {
            name: BlackBox(own, f"The model of version {name!r}", network) for name, own in given.items()
        }
        for box in boxes.values():
            box.choose_class(roles.positive or (), "low")
        frame = inputs_for([*boxes.values()], table, (), roles) if boxes else pd.DataFrame()
        found = cls(frame, np.flatnonzero((places := logs.versions[sample]) < 0), [], [], [])
        for index, name in [each for each in enumerate(logs.names) if each[1] in given][-_LATEST:]:
            if len(own := _spread(np.flatnonzero(places == index))) < _FEWEST_ROWS:
                found.notes.append(f"version {name!r} has too few rows for its model to be used")
                continue
            found.rows.append(own)
            found.margins.append(_aligned(boxes[name], frame.take(own), logged[own]))
        return found

    def advantage(self, x: Tensor) -> Sign:
        margins = [
            np.column_stack([each(self.frame.take(own)) for each in self.margins]) for own in self.rows
        ]
        return advantage([x[own].numpy() for own in self.rows], margins)

    def account(
        self, rules: Preprocessing, x: Tensor, y: np.ndarray, is_followed: bool, seed: int
    ) -> tuple[list[Gamed], list[str]]:
        """Find who moves what by `fit_response`, and say what that does to the last version's decisions.

        Where people are known to follow the versions, it is enough that a column has changed and that the fit
        moves it. Otherwise its interval must exclude zero, since a drift can pass for a move.
        """
        if not (self.rows and rules.columns and len(self.rows) + bool(len(self.history)) > 1):
            return [], []
        decoded = _decoder(rules, self.frame, x)
        # Where classes are not known, any number that is not whole keeps the fit from telling labels apart.
        labels = torch.from_numpy(y).float() if rules.classes else torch.linspace(0.1, 0.9, len(y))
        scores = [_on_features(each, decoded) for each in self.margins]
        entries = [*zip(scores, self.rows, strict=True)][-_FITTED:]
        history = [(None, _spread(self.history))] if len(self.history) >= _FEWEST_ROWS else []
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TorchperfWarning)  # the sentences say how well it fits
                log = [(score, (x[own], labels[own])) for score, own in [*history, *entries]]
                fitted = fit_response(log, BestResponse(gaps=rules.gaps), seed, validation=0, trusted=True)
        except InputError as error:  # which may quote a row, and so is kept off the page
            warn(f"No response could be fitted to the models. {error}", TorchperfWarning)
            return [], []
        report, (before, labels, _) = fitted.report(rules.features), fitted.dataset[:_ROWS]
        if not report.share:
            return [], []
        assert isinstance(fitted.response, BestResponse)
        imitation = entry_under(scores[-1], log[-1][1], "The last version", log[0][1]).model
        assert imitation is not None
        with torch.no_grad():
            after = fitted.response.move(before, labels, imitation())
        honest, gamed = (scores[-1](each) <= 0 for each in (before, after))
        lines = [
            report.conduct,
            f"Under the last version, about {gamed.float().mean():.1%} are accepted, where "
            f"{honest.float().mean():.1%} would be if nobody moved.",
        ]
        if rules.classes and honest.any():
            shares = [float(labels[each].mean()) for each in (gamed, honest)]
            event = f"{rules.target} = {rules.classes[1]}"
            lines.append(
                f"Of those accepted, {shares[0]:.1%} then have {event}, in place of {shares[1]:.1%}."
            )
        if not report.fits:
            lines.append(f"These estimates are rough, as they do not explain {report.unexplained}.")
        changed = report.shifted if is_followed else ()
        moved = [each for each in report.findings if each.gamed or (each.estimate and each.name in changed)]
        return [rules.gamed(each, before, after, labels) for each in moved], lines


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).round().astype(int)]


def _aligned(scorer: BlackBox, rows: pd.DataFrame, logged: np.ndarray) -> FrameScorer:
    """Convert a model's scores to margins. It may have another scale than the logs, or the opposite sign."""
    given = scorer(rows)
    gives_chances = are_chances(given)
    agreement = pd.DataFrame({"given": given, "logged": logged}).rank().corr().to_numpy()[0, 1]
    if not abs(agreement) > _AGREES:
        raise InputError(
            f"{scorer.name} does not give the scores that were logged for its rows: their rank correlation "
            f"is {agreement:.2f}. Check which model belongs to which version."
        )

    def oriented(values: np.ndarray) -> np.ndarray:
        return np.sign(agreement) * (log_odds(values) if gives_chances else values)

    cutoff = np.interp(0, np.sort(logged), np.sort(oriented(given)))
    return lambda frame: oriented(scorer(frame)) - cutoff


def _decoder(rules: Preprocessing, frame: pd.DataFrame, x: Tensor) -> Callable[[Tensor], pd.DataFrame]:
    """Build a map from features to raw rows, which copies each cell from the nearest row of x by column."""

    def keys(rows: Tensor) -> list[np.ndarray]:
        found = []
        for _, own, indicators in rules.places:
            weights = _APART * np.arange(len(own + indicators)) + (1 if own[0] in rules.numeric else _APART)
            found.append(rows[:, own + indicators].double().numpy() @ weights)
        return found

    known = [np.unique(each, return_index=True) for each in keys(x)]

    def decoded(rows: Tensor) -> pd.DataFrame:
        result = frame.take(np.zeros(len(rows), int)).reset_index(drop=True)
        for column, own, (seen, donors) in zip(rules.columns, keys(rows), known, strict=True):
            label = label_in(frame, column.name)
            result[label] = frame[label].array.take(donors[np.searchsorted((seen[1:] + seen[:-1]) / 2, own)])
        return result

    return decoded


def _on_features(
    margin: FrameScorer, decoded: Callable[[Tensor], pd.DataFrame]
) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.from_numpy(margin(decoded(x.detach().flatten(0, -2)))).to(x).view(x.shape[:-1])
