"""TensorBoard and the report in headless Chromium. `make browser-test` runs this file, and `make test` does
not.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import pytest
from helpers import wait_for
from lender import logs, scorecard
from playwright.sync_api import expect, sync_playwright
from population import applicants

import torchperf as tp

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = "<b>income</b> *a*"
PATIENCE = 30  # seconds
expect.set_options(timeout=1000 * PATIENCE)


def week(seed):
    rows = applicants(200, seed)
    return rows.assign(income=rows["income"] + 9000).rename(columns={"income": MARKUP})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A demo, a sweep and a campaign."""
    folder = tmp_path_factory.mktemp("runs")
    (folder / "sweep.toml").write_text('horizon = 5\nscenario = "paper"\nlearner = ["rgd", "optimistic"]')
    for command in ("demo --horizon 4 --effort 0.05 --out demo", "run sweep.toml --out sweep"):
        subprocess.run([sys.executable, "-m", "torchperf", *command.split()], cwd=folder, check=True)
    history = applicants(500).rename(columns={"income": MARKUP})
    campaign = tp.Campaign.create(folder / "campaign", history, target="default", effort=0.05, group="home")
    for seed in range(1, 4):
        campaign.ask()
        campaign.tell(week(seed))
    return folder


@pytest.fixture(scope="module")
def address(folder):
    command = "-m tensorboard.main --host 127.0.0.1 --port 0 --reload_interval 1 --logdir"
    with subprocess.Popen(
        [sys.executable, *command.split(), folder], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            url = next(m[0] for line in server.stderr if (m := re.search(r"http://127.0.0.1:\d+", line)))
            # A page shows only the runs that had been read when it was loaded.
            wait_for(lambda: len(fetch(url, "tags")) == 10, PATIENCE)
            yield url
        finally:
            server.terminate()


def fetch(address, route):
    with build_opener(ProxyHandler({})).open(f"{address}/data/plugin/scalars/{route}") as response:
        return json.load(response)


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.fail("Chromium is not on the PATH. Install it, or name it in CHROMIUM.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def tab(address, browser):
    page = browser.new_page(viewport={"width": 1500, "height": 1400})
    # Fonts are all that TensorBoard would fetch from elsewhere.
    page.route(lambda url: not url.startswith(address), lambda route: route.abort())

    def open_tab(fragment):
        page.goto(f"{address}/#{fragment}")
        return page

    yield open_tab
    page.close()


def curves(card):
    """Those with at least one segment."""
    return card.locator(".line-plot:not(.ghost) path[d*='L']")


def test_regret_has_a_curve_for_each_learner_of_the_demo_and_the_sweep(tab):
    card = tab("custom_scalars").locator("tf-custom-scalar-multi-line-chart-card", has_text="regret so far")
    card.scroll_into_view_if_needed()
    expect(curves(card)).to_have_count(5)  # RRM and never retraining have one point each


def test_the_scalars_tab_draws(tab):
    card = tab("scalars").locator("tf-scalar-card", has_text="accuracy/after_gaming")
    expect(curves(card)).to_have_count(3)


def test_a_sweep_has_one_mean_for_each_learner(tab):
    card = tab("custom_scalars").locator("tf-custom-scalar-margin-chart-card", has_text="regret: mean")
    card.scroll_into_view_if_needed()
    expect(curves(card)).to_have_count(2 * 3)  # with the two edges of its band


@pytest.mark.parametrize(
    "title",
    ["the recommended model, inside", "each deployed model, inside", "estimated risk of the deployed"],
)
def test_the_risk_is_drawn_inside_its_bounds(tab, title):
    card = tab("custom_scalars").locator("tf-custom-scalar-margin-chart-card", has_text=title)
    expect(card.locator("path.area[d*='L']").first).to_be_attached()
    expect(curves(card).first).to_be_attached()


def test_each_columns_shift_has_a_chart_of_its_own_under_its_name(tab):
    cards = tab("custom_scalars").locator("tf-custom-scalar-multi-line-chart-card")
    for name in ("debt", MARKUP):
        (card := cards.filter(has_text=f"{name}: shift")).scroll_into_view_if_needed()
        expect(curves(card)).to_have_count(1)


@pytest.mark.parametrize("width", [400, 1200])
def test_the_report_stands_alone_and_shows_markup_as_text(folder, browser, width):
    subprocess.run([sys.executable, "-m", "torchperf", "report", "campaign"], cwd=folder, check=True)
    page, asked, errors = browser.new_page(viewport={"width": width, "height": 900}), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(address := (folder / "campaign" / "report" / "report.html").as_uri())
    expect(page.locator("#columns h3", has_text=MARKUP)).to_be_visible()
    expect(page.locator("#summary")).to_contain_text(MARKUP)
    expect(page.locator("#columns b")).to_have_count(0)
    expect(page.locator("#groups tr")).to_have_count(3)
    for section in ("risk", "scores", "calibration", "columns"):
        assert page.locator(f"#{section} svg").first.bounding_box()["height"] > 80
    assert (
        page.evaluate("document.documentElement.scrollWidth") <= width and asked == [address] and not errors
    )


@pytest.mark.parametrize("width", [400, 1200])
@pytest.mark.parametrize("kind", ["audit", "stress"])
def test_a_review_stands_alone_and_shows_markup_as_text(tmp_path, browser, kind, width):
    rows = logs().rename(columns={"debt": MARKUP, "default": "<u>bad</u>"})
    if kind == "audit":
        review = tp.audit(rows, "<u>bad</u>", score="pd", cutoff=0.5, date="day")
    else:
        model, moves = (lambda z: scorecard(z.rename(columns={MARKUP: "debt"}))), {MARKUP: "-10%"}
        review = tp.stress(model, rows.iloc[:600, :5], "<u>bad</u>", moves=moves)
        assert review.remedies
    review.write_page(path := tmp_path / "page.html")
    page, asked, errors = browser.new_page(viewport={"width": width, "height": 900}), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(path.as_uri())
    expect(page.locator("#columns")).to_contain_text(MARKUP)
    expect(page.locator("#summary")).to_contain_text("Verdict: gamed" if kind == "audit" else "could get in")
    expect(page.locator("u, #columns b")).to_have_count(0)
    drawn = page.locator("#scores svg" if kind == "audit" else ".bar")
    assert [each.bounding_box()["width"] > 10 for each in drawn.all()] == [True, True]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert asked == [path.as_uri()] and not errors


def test_a_columns_name_is_shown_as_text(tab):
    expect(
        tab("text&regexInput=campaign").locator("tf-markdown-view pre", has_text=MARKUP).first
    ).to_be_visible()


def test_the_table_of_runs_names_their_learners(tab):
    expect(
        tab("hparams").locator("tf-hparams-table-view").get_by_text("response_learner", exact=True)
    ).to_be_visible()


def test_a_running_tensorboard_follows_an_undo_without_doubling_a_step(address, folder):
    def points():
        found = fetch(address, "scalars?run=campaign/tensorboard&tag=rows/in_deployment")
        return [(step, rows) for _, step, rows in found]

    campaign = tp.Campaign(folder / "campaign")
    before = points()
    campaign.undo()
    campaign.tell(week(4)[:150])
    wait_for(lambda: points() != before, PATIENCE)
    assert points() == [*before[:-1], (before[-1][0], 150)]
