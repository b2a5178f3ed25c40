"""Logs as lenders keep them give the verdict of clean ones."""

import numpy as np
import pandas as pd
import pytest
from lender import logs, scorecard
from scipy.special import logit

import torchperf as tp

HONEST, GAMED = logs(8000, share=0), logs(8000)
AT = {"score": "pd", "cutoff": 0.5}
GERMAN = {"Mar": "März", "May": "Mai", "Oct": "Okt", "Dec": "Dez"}


@pytest.mark.parametrize(
    "form",
    ["%m%Y", "%d%m%Y", "%m%d%Y", "%b-%y", "%y-%b", "%B %Y", "%m/%Y", "%Y-%m", "%Ym%m", "%d%b%Y", "quarter"],
)
def test_every_form_of_date_orders_the_versions(form, tmp_path):
    rows = (
        logs(1000).assign(day=lambda own: own["day"] + pd.Timedelta(days=200)).sample(frac=1, random_state=0)
    )
    days = (
        rows["day"].dt.to_period("Q").dt.strftime("Q%q %Y")
        if form == "quarter"
        else rows["day"].dt.strftime(form)
    )
    rows.assign(day=days.replace(GERMAN, regex=True)).to_csv(path := tmp_path / "logs.csv", index=False)
    for source in (path, pd.read_csv(path)):  # which has lost any leading zeros
        assert "spring, autumn" in " ".join(tp.audit(source, date="day", version="model", **AT).notes)


@pytest.mark.parametrize("key", ["applicant_id", None])
def test_rows_that_a_join_repeated_count_once(key):
    twice = pd.concat([HONEST, HONEST[HONEST["pd"] <= 0.5].sample(frac=0.4, random_state=0)])
    found, clean = (tp.audit(rows, "default", id=key, **AT) for rows in (twice, HONEST))
    assert found.verdict != "gamed" and (found.summary, found.rows) == (clean.summary, clean.rows)


def test_different_people_with_equal_rows_all_count():
    points = HONEST[["home"]].assign(points=(600 - 20 * logit(HONEST["pd"])).round()).dropna()
    assert tp.audit(points, score="points", cutoff=600, wants="high").rows == len(points)


@pytest.mark.parametrize(
    ("code", "options"), [(9999, {}), (-1, {}), (0, {}), (601, {"code": "pd=601"}), ("NH", {"code": "NH"})]
)
def test_a_code_among_the_scores_is_no_score(code, options):
    rows = GAMED.dropna().assign(pd=lambda own: 2 * (300 - 10 * logit(own["pd"])).round())
    is_coded, at = np.arange(len(rows)) % 5 == 0, {"score": "pd", "cutoff": 600, "wants": "high"}
    found = tp.audit(rows.assign(pd=rows["pd"].astype(object).mask(is_coded, code)), **at, **options)
    assert found.verdict == "gamed" and found.p_value == tp.audit(rows[~is_coded], **at).p_value


@pytest.mark.parametrize(("placeholder", "overridden"), [("no", 0), ("no", 0.02), ("yes", 0)])
def test_placeholders_for_the_rejected_are_no_outcomes(placeholder, overridden):
    rows = HONEST.dropna()
    is_unknown = (rows["pd"] > 0.5) & (np.random.default_rng(0).random(len(rows)) >= overridden)
    filled, blank = (
        rows.assign(default=rows["default"].mask(where, value))
        for where, value in ((is_unknown, placeholder), (rows["pd"] > 0.5, None))
    )
    found, clean = (tp.audit(each, "default", **AT) for each in (filled, blank))
    assert found.summary == clean.summary and "unknown for them" in str(found)
    exposure = tp.stress(scorecard, filled, "default", moves={"debt": "-10%"})
    assert exposure.after.cost is None and exposure.flags == [] and "default 'yes'" in str(exposure)


def test_real_outcomes_are_kept_even_from_a_perfect_model():
    perfect = HONEST.assign(default=np.where(HONEST["pd"] > 0.48, "yes", "no"))
    for rows in (HONEST, GAMED, perfect):
        assert tp.audit(rows, "default", **AT).calibration.is_tested


def test_a_campaign_from_such_logs_does_not_learn_that_the_rejected_repay(tmp_path):
    rows = logs(2500, share=0).dropna()
    filled = rows.assign(default=rows["default"].mask(rows["pd"] > 0.5, "no"))
    campaign = tp.Campaign.create(
        tmp_path, filled, target="default", hidden=[], effort=0.05, ignore=["model"], **AT
    )
    assert ((campaign.best().score(rows) > 0.5) == (rows["pd"] > 0.5)).mean() > 0.9


def test_the_classes_stay_where_staff_let_in_too_many_for_placeholders_to_be_sure():
    rows = HONEST.dropna()
    filled = rows.assign(default=rows["default"].mask((rows["pd"] > 0.5) & (rows.index % 12 > 0), "no"))
    assert "default 'yes'" in str(tp.stress(scorecard, filled, "default", moves={"debt": "-10%"}))
