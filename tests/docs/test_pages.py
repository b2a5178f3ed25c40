"""What the pages link to and cite exists."""

import re

import pytest
from manual import ROOT

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md")))
}


def test_every_test_that_the_paper_page_cites_exists():
    cited = re.findall(r"`(\w+/test_\w+\.py)::(\w+)`", PAGES["docs/paper.md"])
    assert len(cited) > 10
    for file, name in cited:
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_links_scripts_and_targets_exist(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        headings = re.findall(r"^#+ (.*)", target.read_bytes().decode(errors="ignore"), re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings)]
        assert not page.startswith("docs/") or target.resolve().is_relative_to(ROOT.resolve() / "docs")
    for path in re.findall(r"(?:experiments|configs|tests/docs)/[a-z_]+\.\w+", PAGES[page]):
        assert (ROOT / path).exists()
    for target in re.findall(r"(?:`|^)make ([a-z-]+)", PAGES[page], re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


def test_the_files_that_the_development_page_names_exist():
    names = {path.as_posix() for folder in ("torchperf", "tests") for path in (ROOT / folder).rglob("*.py")}
    for cited in re.findall(r"`([\w/]+\.py)`", PAGES["docs/development.md"]):
        assert (ROOT / cited).exists() or any(name.endswith(f"/{cited}") for name in names), cited
