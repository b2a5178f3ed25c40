import re
import shutil
from html.parser import HTMLParser
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, rng
from lender import logs
from population import aiming_at, untidy
from scipy.special import expit
from scipy.stats import binomtest

import torchperf as tp
from torchperf.evaluation import Predictor
from torchperf.tables.pages.burden import efforts
from torchperf.tables.pages.charts import risk_over_time
from torchperf.tables.pages.estimates import share_of
from torchperf.tables.pages.evidence import Hold

MARKUP = '<script>alert("x")</script> $a_1$ {{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text, self.links = set(), [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, text):
        self.text += text
        if self.rows and text.strip():
            self.rows[-1].append(text.strip())

    def row(self, name):
        return next(row for row in self.rows if row[:1] == [name])


def marked(rows, seed=0):
    return (
        untidy(rows, seed)
        .rename(columns={"income": MARKUP})
        .replace({"home": {"Own": MARKUP}, "region": {"North": MARKUP}})
    )


@pytest.mark.long
def test_a_groups_figures_are_those_of_its_rows_and_text_stays_text(command):
    campaign = tp.Campaign.create("c", marked(400), group=["REGION"], cutoff=0.4, **aiming_at("default"))
    assert (
        command("report", "c")[0] == 0
        and "No risk has been recorded yet" in Page("c/report/report.html").text
    )
    model, rows = tp.load_model(campaign.ask().model), marked(500, 1)
    campaign.tell(rows.assign(default=rows["default"].mask(rows.index < 50)))
    assert command("report", "c", "--group", "region", "--out", "page.html")[0] == 0
    page, rows = Page("page.html"), rows[50:][lambda each: each["region"] == MARKUP]
    assert "script" not in page.tags and all(link.startswith("#") for link in page.links)
    assert not any("region" in name for name in model.preprocessing.features) and page.text.count(MARKUP) > 2
    accepted, good = model.score(rows) <= 0.4, (rows["default"] == "no").to_numpy()
    shares = [accepted.mean(), 1 - accepted[good].mean(), accepted[~good].mean(), 1 - good[accepted].mean()]
    assert page.row(MARKUP)[1] == str(len(rows)) and page.row(MARKUP)[2:10:2] == [
        f"{each:.1%}" for each in shares
    ]
    assert [
        "mean",
        f"{marked(400)[MARKUP].mean():,.0f}",
        f"{marked(500, 1)[50:][MARKUP].mean():,.0f}",
    ] in page.rows


@pytest.mark.long
def test_errors_that_need_the_outcomes_of_the_rejected_are_not_made_up(command):
    campaign = tp.Campaign.create(
        "c", untidy(400), group="region", partial_labels=True, **aiming_at("default")
    )
    rows = untidy(500, 1)
    campaign.tell(
        rows.assign(default=rows["default"].mask(tp.load_model(campaign.ask().model).score(rows) > 0.5))
    )
    assert command("report", "c")[0] == 0
    assert Page("c/report/report.html").row("North")[4:6] == ["not known"] * 2


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["campaign-1", "campaign-2", "campaign-3", "campaign-4", "run-1", "run-with-rows-1"]
)
def test_whatever_was_stored_gets_a_page_and_groups_from_a_table(command, name):
    shutil.copytree(FIXTURES / name, "old")
    assert command("report", "old")[0] == 0 and "What to do next" in Page("old/report/report.html").text
    assert Path("old/report/leaderboard.md").exists() == name.startswith("run")
    status, _, error = command("report", "old", "--group", "income")
    assert status == 2 and "--data FILE" in error
    untidy(200).to_csv("t.csv")
    table = FIXTURES / name / "scored.csv" if name == "run-1" else "t.csv"
    assert command("report", "old", "--group", "income", "--data", table)[0] == 0
    page = Page("old/report/report.html")
    assert "uses this column as a feature" in page.text
    assert sum(bool(row and re.fullmatch(r"[\d,.]+ to [\d,.]+", row[0])) for row in page.rows) in (0, 4)


def test_the_chart_of_a_trial_has_all_four_baselines():
    rivals = {f"baseline {index}": [Hold(0, 5, 0.1 * index)] for index in range(4)}
    chart = risk_over_time([Hold(0, 5, 0.2)], rivals, "Brier loss")
    assert all(name in chart for name in rivals)


def test_a_sweep_has_no_page(command):
    assert "is neither" in command("report", FIXTURES / "sweep-1", "--out", "page.html")[2]


def test_effort_under_a_linear_model_is_the_distance_to_the_cutoff():
    loss, x = tp.losses.Brier(torch.nn.Linear(3, 1, bias=False)), torch.randn(200, 3, generator=rng())
    weights, mobility = torch.tensor([1.0, -2.0, 5.0]), torch.tensor([1.0, 0.25, 0.0])
    distance = (x @ weights - 0.3).clamp_min(0) / (mobility @ weights**2).sqrt()
    found = efforts(Predictor(loss).score(weights), x, mobility.expand_as(x), 0.3)
    np.testing.assert_allclose(found, distance.where(distance < 6, torch.inf), atol=1e-3)


@pytest.mark.parametrize(("hits", "rows"), [(0, 9), (7, 40), (40, 40)])
def test_a_share_has_wilsons_interval(hits, rows):
    expected = binomtest(hits, rows).proportion_ci(method="wilson")
    assert share_of(np.arange(rows) < hits, np.full(rows, 3.0))[1:] == pytest.approx(
        tuple(expected), abs=1e-4
    )


@pytest.mark.long
def test_a_campaign_from_gamed_logs_has_one_finding_in_every_form(command):
    quick = {"hidden": [], "effort": 0.05, "movable": ["home"], "ignore": ["model"]}
    campaign = tp.Campaign.create("c", logs(), target="default", score="pd", **quick)
    campaign.ask()
    campaign.tell(logs(100, 0, 4))
    status = campaign.status()
    assert command("report", "c")[0] == 0 and status.retraining.verdict != "as good"
    for text in (Page("c/report/report.html").text, str(status)):
        assert all(line in text for line in status.findings.summary) and "People game" in text
        assert "no response" not in text and "Nothing points" not in text


def ticks_of(page):
    """For each chart, the places and texts of the labels under its x axis."""
    label = r'text-anchor: middle[^>]*? x="([\d.]+)" y="([\d.]+)"[^>]*>([\d.,%]+)<'
    charts = Path(page).read_text(encoding="utf-8").split("<svg")[1:]
    return [sorted((float(x), text) for x, _, text in re.findall(label, chart)) for chart in charts]


@pytest.mark.parametrize(("centre", "spread"), [(-4, 1.5), (0, 8), (0, 0.1)])
def test_an_audits_charts_are_legible_and_a_control_character_is_shown(tmp_path, centre, spread):
    generator = np.random.default_rng(0)
    chances = expit(generator.normal(centre, spread, 4000))
    rows = pd.DataFrame({"pd": chances, "y": generator.random(4000) < chances, "day": range(4000)})
    rows["kind"] = generator.choice(["a\x1b[31m", "b"], 4000)
    found = tp.audit(rows, "y", score="pd", cutoff=round(expit(centre + spread / 2), 3), date="day")
    found.write_page(path := tmp_path / "page.html")
    assert "a\\x1b[31m" in Page(path).text and "\x1b" not in path.read_text(encoding="utf-8")
    assert max(map(float, re.findall(r">(\d+)%</text>", path.read_text(encoding="utf-8")))) <= 100
    for ticks in ticks_of(path):
        gaps = [(right - left, 2.9 * len(a + b)) for (left, a), (right, b) in pairwise(ticks)]
        assert len(ticks) > 3 and all(needed < gap < 160 for gap, needed in gaps)
