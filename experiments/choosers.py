"""Campaigns against people who choose among edits, beside refitted boosting and dropping the columns."""

import tempfile
import time
import warnings

from choosing import Trial

import torchperf as tp


def ours(name, seed):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    trial, risks, seconds, named, models = Trial(name, seed), [], [], set(), {}
    with tempfile.TemporaryDirectory() as folder:
        campaign = tp.Campaign.create(folder, trial.frame(*trial.history), **trial.options)

        def model_for():
            if (out := campaign.ask()).number not in models:
                stored = tp.load_model(out.model)
                models[out.number] = trial.scorer(stored.preprocessing, stored.network)
            return models[out.number]

        for risk, rows in trial.weeks(model_for):
            started = time.process_time()
            told = campaign.tell(trial.frame(*rows), steps=1, allow_repeats=True)
            seconds += [time.process_time() - started] * (told.state == "told")
            risks.append(risk)
            named |= {each.column for each in campaign.status().gamed}
        status, best = campaign.status(), campaign.best()
    final, gamed = (
        trial.risk(trial.scorer(best.preprocessing, best.network)),
        set(trial.names[trial.menu.columns]),
    )
    return {
        "risks": [*risks, final],
        "said": status.risk.model_dump(),
        "gain": final - trial.risk(models[max(models)]),
        "gain said": status.change.difference.model_dump(),
        "named": [bool(named & gamed), bool(named - gamed)],
        "seconds": seconds,
    }
