import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_example_runs_and_finds_the_gaming(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1],
        names,
    )
    assert names["result"].final_risk < 0.6 * names["result"].risks[0]
    assert ("feature 0", 1) in [(finding.name, finding.label) for finding in names["learner"].report().gamed]
    assert list(tmp_path.glob("runs/example/events.*"))


def test_every_test_that_the_paper_page_cites_exists():
    cited = re.findall(r"`(test_\w+\.py)::(\w+)`", (ROOT / "docs" / "paper.md").read_text(encoding="utf-8"))
    assert len(cited) > 10
    for file, name in cited:
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
