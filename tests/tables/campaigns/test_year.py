"""A lender's year through the command line, with late outcomes for the accepted only."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from population import applicants

import torchperf as tp

WEEKS, ROWS, DELAY, CUTOFF = 52, 200, 8, 0.4


def people(rows, week, seed):
    """Incomes rise through the year, and the number of cards is whole."""
    table, random = applicants(rows, seed), np.random.default_rng(seed + 1000)
    cards = random.poisson(np.where(table["default"] == "yes", 4, 2))
    return table.assign(cards=cards, income=(table["income"] + 100 * week).round())


def applying(model, rows, week, seed):
    """Those who will default hide debt and close cards."""
    table, rules, loss = people(rows, week, seed), model.preprocessing, tp.losses.Brier(model.network)
    mobility = [{"debt": 2.0, "cards": 1.0}.get(name, 0.0) for name in rules.features]
    z = (rules.encode(table), rules.labels(table))
    x = tp.environments.Strategic(loss, z, mobility, gamers=1).respond(tp.get_theta(loss))[0].numpy()
    own = {column.name: column.in_own_units(x[:, index]).round() for index, column in rules.numeric.items()}
    return table.assign(debt=own["debt"], cards=own["cards"].clip(0).astype(int))


def risk(model):
    rows = applying(model, 5000, WEEKS, 999)
    return float(np.mean((model.score(rows) - (rows["default"] == "yes")) ** 2))


def retrained_monthly(model, history):
    """On the history and every outcome that has come."""
    known, rules = [], model.preprocessing
    for week in range(1, WEEKS + 1):
        rows = applying(model, ROWS, week, week)
        known.append(rows[model.score(rows) <= CUTOFF])
        if week % 4 == 0 and week > DELAY:
            rows = pd.concat([history, *known[:-DELAY]])
            z = (rules.encode(rows), rules.labels(rows))
            model = replace(
                model, network=tp.fit(tp.losses.Brier(model.network), tp.Ball(4), z, steps=60).model
            )
    return model


@pytest.mark.long
def test_a_year_of_weekly_files_beats_the_first_model_and_monthly_retraining(command):
    def run(line):
        status, printed, errors = command("campaign", *line.split())
        assert status == 0, errors
        return printed

    (history := people(1500, 0, 0)).to_csv("history.csv", index=False)
    run(
        f"init lender --data history.csv --target default --cutoff {CUTOFF} --id applicant_id "
        "--accept-at-random 0.05 --hidden 4 --effort 0.3"
    )
    first, outcomes = tp.Campaign("lender").best(), []
    for week in range(1, WEEKS + 1):
        model = json.loads(run("ask lender --json"))["model"]
        rows = applying(tp.load_model(model), ROWS, week, week)
        rows.drop(columns="default").to_csv("week.csv", index=False)
        decisions = pd.read_csv(io.StringIO(command("predict", model, "week.csv")[1]))
        accepted = (decisions["prediction"] == "no") | (decisions["accepted_at_random"] == 1)
        outcomes.append(rows.loc[accepted, ["applicant_id", "default"]])
        run("tell lender week.csv --steps 1")
        if week % 4 == 0 and week > DELAY:
            pd.concat(outcomes[-DELAY - 4 : -DELAY]).to_csv("outcomes.csv", index=False)
            run("outcomes lender outcomes.csv")
    run("export lender")
    status, final = tp.Campaign("lender").status(), risk(tp.load_model("lender/export"))
    assert status.done and status.rows == WEEKS * ROWS
    assert sum(each.outcomes for each in status.deployments) == sum(map(len, outcomes[:-DELAY]))
    assert final < 0.9 * min(risk(first), risk(retrained_monthly(first, history)))
    assert (
        status.risk.lower < final < status.risk.upper + 0.003
    )  # the error of that risk itself, on 5,000 rows
    assert (
        "debt" in {each.column for each in status.gamed} <= {"debt", "cards"} and "income" in status.shifted
    )
