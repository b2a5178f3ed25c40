"""Applicants who game whatever model is exported to them, as an operator would see them: in files."""

import numpy as np
import pandas as pd
import torch

import torchperf as tp

QUICK = ["--hidden", "4", "--effort", "0.05", "--samples-per-step", "100"]


def applicants(rows, seed=0):
    """Debt says most about who will default, income and the home less."""
    generator = np.random.default_rng(seed)
    late = generator.random(rows) < 0.4
    return pd.DataFrame(
        {
            "applicant_id": [f"A{seed}-{index}" for index in range(rows)],
            "debt": (20_000 + 8_000 * late + 4_000 * generator.normal(size=rows)).round(2),
            "income": (52_000 - 9_000 * late + 9_000 * generator.normal(size=rows)).round(2),
            "home": np.where(generator.random(rows) < 0.35 + 0.3 * late, "Rent", "Own"),
            "default": np.where(late, "yes", "no"),
        }
    )


def responding(model, rows, seed):
    """Those who will default hide some debt: they best-respond, with a standardised mobility of 2."""
    model, people = tp.load_model(model), applicants(rows, seed)
    rules = model.preprocessing
    x, y = rules.encode(people), rules.labels(people)
    mobility = [2.0 * (name == "debt") for name in rules.features]
    loss = tp.losses.Brier(model.network)
    moved = tp.environments.Strategic(loss, (x, y), mobility, gamers=1).respond(tp.get_theta(loss))[0]
    hidden = (moved - x)[:, rules.features.index("debt")] * rules.columns[0].scale
    return people.assign(debt=(people["debt"] + hidden.to(torch.float64).numpy()).round(2))


def true_risk(model):
    people = responding(model, 4000, 999)
    return float(np.mean((tp.load_model(model).score(people) - (people["default"] == "yes")) ** 2))
